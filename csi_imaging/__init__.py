"""Sky images with error bars. The names in ``__all__`` are the public API; all else is private."""

__version__ = "0.1.0"
