"""``python -m botwin`` is the ``botwin`` command."""

from botwin.cli import main

if __name__ == "__main__":
    main()
