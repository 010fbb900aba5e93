"""How field measurements relate to an emulator: their covariance, discrepancy and likelihood."""
