import pytest

from jaxrv import InputError
from jaxrv.io.results.json import plain
from jaxrv.workflow.campaign_file import read_campaign

ORBIT = '[orbit]\nastrometry = "truth.json"\nmass = [1.5, 0.1]\nparallax = 24.2\n'
AGAIN = '[[nights]]\nname = "later"\n'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("star_rv", "star_vr", r"\[model\]: unknown key 'star_vr'; did you mean 'star_rv'"),
        ("star_rv", "Star-RV", "did you mean 'star_rv'"),
        ("[model]", "[modle]", "did you mean 'model'"),
        ("science.c", "sceince.c", r"\[\[nights\]\] 1: unknown key 'sceince'; did you mean 'science'"),
        ("[model]", "[model]\nclip = 2", r"'clip' belongs in \[combine\]"),
        ("[model]", "[planets.cc]\n[model]", "unknown key 'cc'; did you mean 'c'"),
        ("[[nights]]", '[bands.Kbbb]\n[[nights]]\nband = "Kbb"', "did you mean 'Kbb'"),
        ("[[nights]]", "[nights]", r"start each with the line \[\[nights\]\]"),
        ("= 2.4", '= "wide"', "psf_fwhm= 'wide' is not a finite number"),
        ("= 2.4", "= 2,4", "line 7.*decimals with a point"),
        ("-12.6", "−12.6", "line 6.*minus signs"),
        ("[model]", '[model]\nisolated = "no"', "neither true nor false"),
        ("[model]", "[model]\nstamp = 4", "planet c: stamp= must be odd"),
        ("[model]", "[model]\nrv = [-1e9, 1e9, 1e-3]", "exceed the limit"),
        ("[model]", '[model]\nmedium = "water"', "medium= must be 'vacuum' or 'air'"),
        ("[model]", "[model]\nbarycentric = { hip = 1 }", "did you mean 'hip_id'"),
        ("star.fits", "host.fits", "host.fits: no such file"),
        ("science/*", "sci/*", "no file matches"),
        ("science.c", "science", "needs the planet's name"),
        ("science.c", 'skies = "science/*.fits"\nscience.c', "needs sky_model"),
        ("[[nights]]", f'{AGAIN}science.c = "science/*1_K*"\n[[nights]]', "has an exposure twice"),
        ("[[nights]]", f"{AGAIN}{AGAIN}[[nights]]", "two nights share"),
        ("[model]", f"{ORBIT}[model]", "needs systemic_rv, since the measured RVs are barycentric"),
        ("[model]", "format_version = 2\n[model]", "format version 2"),
    ],
)
def test_faults_are_named(campaign, old, new, message):
    campaign.write_text(campaign.read_text().replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=f"campaign.toml: .*{message}"):
        read_campaign(campaign)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(campaign, encoding):
    def read():
        (recipe,) = read_campaign(campaign).planets["c"].recipes
        return recipe.files, recipe.night, plain(recipe.record(recipe.model.template))

    expected = read()
    campaign.write_text(campaign.read_text(), encoding=encoding, newline="\r\n")
    assert read() == expected


def test_accents_match_in_either_unicode_form(campaign):
    folder = (campaign.parent / "science").rename(campaign.parent / "\u00e9t\u00e9 [1]")
    cube = min(folder.iterdir())
    campaign.write_text(
        campaign.read_text().replace("science/*.fits", f"e\u0301te\u0301 [1]/{cube.name}"), encoding="utf-8"
    )
    (found,) = read_campaign(campaign).planets["c"].recipes[0].files
    assert cube.samefile(found)


def test_the_most_specific_setting_wins(campaign):
    campaign.write_text(
        campaign.read_text()
        + 'band = "Kbb"\nscience.b = "b.fits"\nvsini = 4\nstar_observed = "models/star.fits"\n'
        + "[bands.Kbb]\ncutoff = 10\nstamp = 3\nthreshold = 7\nvsini = 1\n"
        + "[planets.c]\nstamp = 7\nthreshold = 8\nclip = 4\n"
        + "[planets.c.bands.Kbb]\nthreshold = 9\nvsini = 3\n"
    )
    plan = read_campaign(campaign)
    settings = {name: each.recipes[0].record(()) for name, each in plan.planets.items()}
    names = ("cutoff", "stamp", "threshold", "vsini", "psf_fwhm", "star")
    assert [settings["c"][name] for name in names] == [10, 7, 9, 4, 2.4, None]
    assert [settings["b"][name] for name in names] == [10, 3, 7, 4, 2.4, None]
    assert [(each.number, each.combining.clip) for each in plan.planets.values()] == [(2, 4), (1, 3)]
