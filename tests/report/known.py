"""Observers, runs and loops whose figures are known in closed form, and a reader for pages."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np

import nlox_ctrl as nc
from nlox_ctrl.blocks.bands import REGIMES, Bands
from nlox_ctrl.blocks.linear import Linear
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.blocks.sample import CLOCK_RATES
from nlox_ctrl.control.closed_loop import LoopResult
from nlox_ctrl.core.signals import Channels

HALF_WIDTH = 0.7


def channels(names, unit=""):
    """Signals trained on -5 to 5, with a standard deviation of 1."""
    ones = np.ones(len(names))
    return Channels(tuple(names), (unit,) * len(names), -5 * ones, 5 * ones, 0 * ones, ones)


def follower(states=("level",), *, rate=1.0, unit="m", sensor="sensor", bands=True, info=None):
    """Each state's estimate is the sensor through a first-order filter; the band is ± 0.7."""
    n = len(states)
    part = Linear(np.array([rate]), Dense(np.ones((1, n)), np.zeros(n)))
    flat = Dense(np.zeros((n + 2 + len(CLOCK_RATES), n)), np.zeros(n))
    factors = np.full((REGIMES, n, 1), HALF_WIDTH)
    band = Bands((flat,), np.array([0.9]), factors) if bands else None
    groups = channels([sensor], unit), channels([]), channels(states, unit)
    return nc.Observer(Model(*groups, (part,), np.ones((1, n)), bands=band), 1.0, info or {})


def run_with_error(observer, error, *, samples=200, seed=0, amplitude=1.0):
    """A run whose true states are the observer's estimates plus `error`."""
    y = amplitude * np.sin(np.arange(samples) / 10 + seed)[:, None]
    names = {"y_names": observer.y_names, "x_names": observer.x_names}
    return nc.Trajectory(y=y, x=observer.run(y) + error, units=observer.units, **names)


def loop_costing(cost, *, failures=0, setpoint=1.0):
    ones = np.ones(20)
    run = nc.Trajectory(u=ones, x=ones, u_names=["valve"], x_names=["level"])
    status = (np.arange(20) < failures).astype(np.int64)
    levels, limits = {"level": setpoint * ones}, {"level": (-np.inf, 2.0)}
    return LoopResult(run, cost * ones, {"level": ones}, {"level": ones}, levels, limits, status)


def outcomes(verdict):
    return {check.title: check.outcome for check in verdict.checks}


class Page(HTMLParser):
    """A page's tags, visible text and pictures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self._pieces = [], []
        self.feed(path.read_text(encoding="utf-8").partition("</style>")[2])
        self.text = " ".join(" ".join(self._pieces).split())
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self._pieces.append(data)

    def drawn_text(self):
        """Each piece of text in the pictures. It fails on a picture that is not valid XML."""
        pictures = [base64.b64decode(image["src"].partition(",")[2]) for image in self.images]
        found = (ElementTree.fromstring(svg).iterfind(".//{*}text") for svg in pictures)
        return [element.text for elements in found for element in elements]
