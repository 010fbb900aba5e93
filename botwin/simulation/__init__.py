"""Running the user's simulator, and the store that all saved state goes through."""
