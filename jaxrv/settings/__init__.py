"""Every setting, declared once: its flag, campaign key, check, help and stored record follow."""
