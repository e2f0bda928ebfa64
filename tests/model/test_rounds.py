"""The rounds of the field's fit: they settle, and a large field is spared those that would change nothing."""

import numpy as np
import pytest

import jaxrv
from jaxrv.model import patch
from jaxrv.model.field import Sheet
from jaxrv.model.prepare import prepare

NIGHT = {"channels": 600, "exposures": 1, "skies": 0, "standards": 0, "flaws": True}


def test_a_faint_halo_gives_the_star_no_false_lines(model_of):
    night = jaxrv.simulate_night(shape=(15, 26), halo=4e-7, flux_ratio=0, **NIGHT)
    exposure = prepare(night.science[0], model_of(night))
    sheet = exposure.patches[0].sheet
    for _ in range(6):
        sheet = sheet.step(teachers=np.ones(sheet.x.size))
    # The true star lacks a few per cent. False lines would let any continuum pass for a planet.
    assert sheet.shared.scaled[0].std() < 0.05


def test_a_large_field_stops_once_it_has_settled(model_of, monkeypatch):
    learn, taught = Sheet._learn, []
    monkeypatch.setattr(Sheet, "_learn", lambda own, rows: taught.append(rows.any()) or learn(own, rows))

    def found(flux_ratio):
        night = jaxrv.simulate_night(shape=(19, 40), flux_ratio=flux_ratio, **NIGHT)
        taught.clear()
        return jaxrv.detect(night.science[0], model_of(night)).best, sum(taught)

    (spared, few), (_, more) = found(5e-5), found(1e-3)
    monkeypatch.setattr(patch, "_LARGE_FIELD", np.inf)
    whole, every = found(5e-5)
    assert (few, more, every) == (2, 4, 5) and whole.snr > 8
    assert spared.rv == pytest.approx(whole.rv, abs=0.3 * whole.rv_err)
    assert spared.flux == pytest.approx(whole.flux, abs=0.3 * whole.flux_error)
