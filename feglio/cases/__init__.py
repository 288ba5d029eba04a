"""From a case file to the models' arrays: its keys in `case`, its files in `preparation`, and the arrays in `study`."""
