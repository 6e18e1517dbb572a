"""Labels in scripts that matplotlib's default font lacks."""

import io
import warnings
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure

import aaq_jax as aaq
from aaq_jax.figures import fonts


def test_labels_get_a_font_or_are_spelled_out_with_one_note(monkeypatch):
    manager, bundled = font_manager.fontManager, Path(matplotlib.get_data_path())
    own = [font for font in manager.ttflist if Path(font.fname).is_relative_to(bundled)]
    monkeypatch.setattr(manager, "ttflist", own)
    fonts._announce_once.cache_clear()
    states = ["中文", "घर", "🩺\ufe0f", "Ⓐ", "دواء"]  # of the bundled fonts, only STIX has Ⓐ
    random = np.random.default_rng(0)
    shown = random.random(500) < 0.5
    log = {
        "state": np.resize(states, 500),
        "recommended": shown,
        "reward": shown + random.random(500),
    }
    with warnings.catch_warnings(action="ignore"):
        found = aaq.fit(log, randomised="advice")
    figure, settings = Figure(), dict(matplotlib.rcParams)
    with warnings.catch_warnings(record=True, action="always") as caught:
        axes = aaq.plot.fit(found, axes=figure.subplots(1, 3))
        figure.savefig(io.BytesIO(), dpi=30)
    assert [each.category for each in caught] == [aaq.InputWarning]
    shown = [label.get_text().partition(":")[0] for label in axes[2].get_yticklabels()]
    assert shown == ["[4E2D 6587]", "[gha ra]", "[stethoscope]", "Ⓐ", "دواء"]
    assert dict(matplotlib.rcParams) == settings
