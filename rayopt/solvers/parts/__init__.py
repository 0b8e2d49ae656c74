"""The estimators, updates, regularisers and schedules that methods are built from."""
