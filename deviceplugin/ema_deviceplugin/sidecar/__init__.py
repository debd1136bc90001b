"""The broker as it runs beside the device plugin, told what to do by MemorySliceBindings."""
