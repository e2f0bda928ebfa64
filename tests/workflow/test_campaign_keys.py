"""Any key of a campaign file, with any value, gives a campaign or an ``InputError``, and none is ignored."""

import datetime
import json
import math
import tomllib
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrv import InputError
from jaxrv.io.results.json import plain
from jaxrv.workflow import campaign_file
from jaxrv.workflow.campaign_file import read_campaign

CAMPAIGN = """
[model]
template = "model.txt"
isolated = true
[calibrate]
sky_model = "model.txt"
standard_model = "model.txt"
[bands.K]
[planets.b.bands.K]
[stack]
[fit]
[orbit]
mass = 1.5
parallax = 24
systemic_rv = -12
[[nights]]
name = "first"
band = "K"
skies = "sky.fits"
standards = "standard.fits"
science.b = "b.fits"
"""
SECTIONS = {(name,): list(keys) for name, keys in campaign_file._HOMES.items()}
SECTIONS[()] = ["format_version", "out", *tomllib.loads(CAMPAIGN), "combine"]
SECTIONS["nights", 0] = ["name", "band", "skies", "open_loop", "science", "at_sky", "site", "medium"]
SECTIONS |= {("planets", "b"): ["object", "bands"], ("planets", "b", "bands"): ["K"], ("bands",): ["K"]}
SECTIONS |= {("planets",): ["b"], ("nights", 0, "science"): ["b"], ("nights",): [0]}
PLACES = [(*section, key) for section, keys in SECTIONS.items() for key in keys]

SCALARS = [
    True,
    0,
    -3,
    10**400,
    346.8,
    math.inf,
    math.nan,
    "",
    "x",
    "1,2",
    "²",
    "a\0",
    "model.txt::x",
    "**/[",
]
SCALARS += [datetime.date(2010, 7, 15), datetime.time(3), datetime.datetime(1, 1, 1, tzinfo=datetime.UTC)]
EXAMPLES = [*SCALARS, [], [1, 2], ["a", "b", "c"], [[1], [2]], [math.nan] * 3, {}, {"b": 1}, {"b": {"b": []}}]
VALUES = st.recursive(
    st.sampled_from(SCALARS) | st.integers() | st.floats() | st.text(st.characters(exclude_characters="/~")),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["b", "K", "ra", ""]), inner),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    (file := tmp_path_factory.mktemp("keys") / "campaign.toml").write_text(CAMPAIGN)
    file.with_name("model.txt").touch()
    return file


def reads(path, place, value):
    """Whether it is accepted. If so, it can be recorded with the results, and its folder has a valid name."""
    table = document = tomllib.loads(CAMPAIGN) | {"combine": {}}
    for step in place[:-1]:
        table = table[step]
    table[place[-1]] = value
    try:
        with patch.object(campaign_file, "read_toml", return_value=document):
            campaign = read_campaign(path)
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
        return False
    records = [recipe.record(()) for planet in campaign.planets.values() for recipe in planet.recipes]
    assert json.dumps(plain(records)) and "\0" not in str(campaign.out), (place, value)
    return True


def test_each_key_takes_or_refuses_each_type(path):
    accepted = {place: sum(reads(path, place, value) for value in EXAMPLES) for place in PLACES}
    assert accepted["model", "vsini"] == 2 and accepted["model", "position"] == 2  # 0, 346.8; "1,2", [1, 2]


@settings(max_examples=200)
@given(st.sampled_from(PLACES), VALUES)
def test_any_value_gives_a_campaign_or_an_input_error(path, place, value):
    assert reads(path, place, value) in (True, False)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('skies = "sky.fits"', "", r"\[calibrate\]: sky_model has no effect without skies"),
        ('standards = "standard.fits"', "", "standard_model has no effect without standards or open_loop"),
        ("[stack]", '[stack]\n[[nights]]\nname = "empty"', r"\[\[nights\]\] 1: name has no effect"),
        (
            "[stack]",
            '[stack]\n[[nights]]\nname = 2\nskies = "s.fits"\nvsini = 3',
            "vsini has no effect without sci",
        ),
        (
            "[stack]",
            '[stack]\n[bands.H]\naperture = 3\n[[nights]]\nname = 2\nband = "H"\nscience.c = "c"',
            "bands.H",
        ),
        (
            "[stack]",
            '[stack]\n[planets.b.bands.H]\n[[nights]]\nname = 2\nband = "H"\nscience.c = "c"',
            "key 'H'",
        ),
        ("mass = 1.5\nparallax = 24", "", "needs mass or star_mass; and parallax or hgca$"),
        ('sky_model = "model.txt"\nstandard_model = "model.txt"', "", "needs sky_model and standard_model"),
    ],
)
def test_an_idle_key_is_refused_and_missing_ones_are_named_together(path, old, new, message):
    (edited := path.with_name("edited.toml")).write_text(CAMPAIGN.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_campaign(edited)


def test_a_nights_wavelength_file_serves_its_skies_too(path):
    (edited := path.with_name("edited.toml")).write_text(CAMPAIGN + 'wavelength_file = "model.txt"')
    (sky,) = read_campaign(edited).nights[0].cubes.skies
    assert sky == f"{path.with_name('sky.fits')}::wavelength_file={path.with_name('model.txt')}"
