"""The keys of ``twin.toml``, and errors that name the one at fault."""

import datetime
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from botwin.data.files.encodings import as_bytes
from botwin.errors import SettingError, listing, suggestion


class Section(BaseModel):
    """A table with no keys but its own."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Variable(Section):
    """An entry of ``[inputs]`` or ``[parameters]``."""

    low: float
    high: float
    log: bool = False
    periodic: bool = False
    prior: dict[str, str | float] | None = None
    unit: str = ""


def _as_variable(value: Any) -> Any:
    ends = [value, value] if isinstance(value, int | float) else value
    return (
        dict(zip(("low", "high"), ends, strict=True))
        if isinstance(ends, list) and len(ends) == 2
        else value
    )


Variables = dict[str, Annotated[Variable, BeforeValidator(_as_variable)]]


Names = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


Date = datetime.datetime | datetime.date


class Axis(Section):
    """An entry of ``[grid]``: its values, or so many evenly spaced ones."""

    low: float | Date = 0.0
    high: float | Date = 1.0
    points: int = Field(0, ge=0, le=10_000_000)
    values: list[float] | list[Date] | None = None


Grid = dict[
    str, Annotated[Axis, BeforeValidator(lambda v: {"values": v} if isinstance(v, list) else v)]
]


class Simulator(Section):
    """``[simulator]``."""

    python: str | None = None
    command: list[str] | None = None
    templates: dict[str, str] | None = None
    copies: list[str] | None = Field(None, alias="copy")
    link: list[str] | None = None
    stdin: str | None = None
    forcing_file: str | None = None
    results: str | dict[str, str] | None = None
    columns: dict[str, str | int] | None = None
    fmu: str | None = None
    names: dict[str, str] | None = None
    interpolate: bool | None = None
    step: float | None = None
    kind: str | None = None
    warmup: str | float | None = None
    timeout: float | None = Field(None, gt=0)
    version: str | int | float = ""
    vectorized: bool = False
    stochastic: bool | None = None
    randomness: str | None = None
    summaries: str | None = None
    runs: str | None = None
    constraint: str | None = None
    prior: str | None = None


class Data(Section):
    """``[data]``."""

    outputs: Names
    log_outputs: list[str] | dict[str, float] = []
    angles: dict[str, float] | None = None
    unit: str | None = None
    time: str | None = None
    forcing: Names | None = None
    impulses: Names | None = None
    origin: Date | str | None = None
    experiment: str | None = None
    max_gap: str | float | None = None
    batch: str | float | None = None
    first_batches: int = Field(1, ge=1)
    dayfirst: bool | None = None
    timezone: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    columns: dict[str, str | list[str]] | None = None
    tags: list[str] | None = None
    percent: Literal["fraction", "number"] | None = None
    date_format: str | None = None
    no_data: list[float | str] | dict[str, list[float | str]] | None = None
    detection_limits: dict[str, list[float]] | None = None
    outside: Literal["refuse", "skip"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _join_date_and_clock(cls, given: Any) -> Any:
        """Take ``time = ["Date", "Time"]`` for the second name, made of both columns."""
        pair = isinstance(given, dict) and given.get("time")
        if isinstance(pair, list) and [*map(type, pair)] == [str, str]:
            columns = given.get("columns", {})
            if isinstance(columns, dict):
                headings = [columns.get(each, each) for each in pair]
                return given | {"time": pair[1], "columns": columns | {pair[1]: headings}}
        return given


class Calibration(Section):
    """``[calibration]``: settings of both ``calibrate`` and ``run``."""

    state: str | None = None
    shared: Names | None = None
    budget: int | None = None
    initial: int | None = None
    start: dict[str, float] | None = None
    criterion: str | None = None
    discrepancy: bool | None = None
    method: str | None = None
    kernel: str | None = None
    model: str | None = None
    workers: int | None = None
    batch_size: int | None = None
    seed: int | None = None
    noise: float | str | dict[str, float | str] | None = None
    noise_model: str | dict[str, str] | None = None


class Monitoring(Section):
    """``[monitoring]``: settings of ``run``."""

    false_alarm_rate: float | None = None
    level: float | None = None
    limits: dict[str, float | list[float]] | None = None
    moving: list[str] | None = None
    maintenance: list[Date | float | str] | dict[str, list[Date | float | str]] = []
    retired: list[str | int] = []
    max_silence: str | None = None


class Predictive(Section):
    """``[predictive]``: with this table, ``run`` keeps a `PredictiveTwin`."""

    alpha: float | None = None
    gamma: float | None = None
    cvar: float | None = None
    forecaster: str | None = None
    scenarios: int | None = None
    replications: int | None = None
    memory: int | None = None
    screen: bool | None = None
    budget: int | None = None


class Quantity(Section):
    """An entry of ``[quantities]``."""

    output: Names | None = None
    of: Literal["greatest", "least", "mean", "total"] | None = None
    python: str | None = None
    inputs: str | None = None
    limit: float | Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    unit: str = ""
    budget: int | None = Field(None, ge=0)


class TwinFile(Section):
    """The whole file."""

    simulator: Simulator
    inputs: Variables = {}
    grid: Grid = {}
    grids: dict[str, Grid] = {}
    parameters: Variables
    data: Data
    calibration: Calibration = Calibration()
    monitoring: Monitoring = Monitoring()
    predictive: Predictive | None = None
    quantities: dict[str, Quantity] = {}


def read_twin_file(path: Path) -> TwinFile:
    """Parse and check the file."""
    try:
        raw, _ = as_bytes(path.read_bytes(), None)
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("cp1252")
        return TwinFile.model_validate(tomllib.loads(text))
    except OSError as error:
        raise SettingError(
            f"Cannot read {path}: {error.strerror}. `botwin init` writes one."
        ) from None
    except ValidationError as error:
        # An unknown key comes first, since it is usually why another is missing.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        raise SettingError(f"{path}: {_explain(first)}") from None
    except ValueError as error:
        raise SettingError(f"{path} is not valid TOML: {error}") from None


def _explain(error: Mapping[str, Any]) -> str:
    section: Any = TwinFile
    keys: list[str] = []
    owner, named = section, 0
    for part in error["loc"]:
        if named:  # the user's own name for a variable
            keys, named = [*keys, str(part)], named - 1
            continue
        if section is None:  # pydantic goes on to name the types that it tried
            break
        owner, keys = section, [*keys, str(part)]
        kind = getattr(_keys(section).get(part), "annotation", None)
        section = _section_in(kind)
        while section is not None and get_origin(kind) is dict:
            named, kind = named + 1, get_args(kind)[1]
    key = ".".join(keys)
    if error["type"] == "missing":
        return f"the key {key!r} is missing."
    if error["type"] != "extra_forbidden":
        wanted = (
            "should be a table like { low = 0, high = 1 }"
            if error["type"] == "model_type"
            else error["msg"].removeprefix("Input ")
        )
        return f"{key!r} {wanted}, not {error['input']!r}."
    homes = [
        name
        for name, field in TwinFile.model_fields.items()
        if keys[-1] in _keys(_section_in(field.annotation))
        and get_origin(field.annotation) is not dict
    ]
    advice = f" It belongs under [{homes[0]}]." if homes else suggestion(keys[-1], _keys(owner))
    return f"there is no key {key!r}.{advice or f' The keys there are {listing(_keys(owner))}.'}"


def _keys(section: Any) -> dict[str, Any]:
    fields = getattr(section, "model_fields", {})
    return {each.alias or name: each for name, each in fields.items()}


def _section_in(kind: Any) -> Any:
    if isinstance(kind, type) and issubclass(kind, Section):
        return kind
    return next(filter(None, map(_section_in, get_args(kind))), None)
