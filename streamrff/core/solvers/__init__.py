"""The small solves that turn a statistic's value into a model."""
