"""Ids, calendars and column names: all that knows of data frames."""
