"""The USHCN climate benchmark."""
