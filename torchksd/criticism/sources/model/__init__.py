"""The source for a model that can be called: its draws, or chains on its density."""

from .source import ModelSource
