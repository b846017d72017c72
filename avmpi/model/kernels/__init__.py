"""The model on sixteen lanes. Each file is tested against its plain twin, the file of the same name in `model/`."""
