"""Runs one of Mininet's own examples, with our switch in place of the default and no controller."""

import runpy
import sys

from arppath import ArpPathSwitch
from mininet.net import Mininet

build = Mininet.__init__


def build_with_arppath(self, *args, **params):
    build(self, *args, **{**params, "switch": ArpPathSwitch, "controller": None})


Mininet.__init__ = build_with_arppath
Mininet.addController = lambda *args, **params: None
sys.argv.pop(0)
runpy.run_module(f"mininet.examples.{sys.argv[0]}", run_name="__main__")
