"""What dpfp keeps. This is the only code that names its private schema, or runs with raised rights."""
