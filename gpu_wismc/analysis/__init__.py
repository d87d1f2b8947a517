"""The workflows: fit, calibrate, study, forecast, and open what they saved."""
