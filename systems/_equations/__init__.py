"""Periodic matrix equations on plain arrays with the phase first."""
