"""From message bytes to bundles: `SensorReader`, then `Preprocessor`, then `Synchronizer`."""
