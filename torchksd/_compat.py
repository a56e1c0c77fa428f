"""Lets pickles from earlier releases find the private names that have since moved."""

import importlib
import sys

sys.modules["torchksd.families._adapters"] = importlib.import_module("torchksd.families._wrappers")
