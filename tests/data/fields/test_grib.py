import numpy as np
import pytest
from field_files import LATITUDE, LONGITUDE, message, rain, rain_messages, write_grib

from exframe import ExframeError
from exframe.data.fields import Catalogue, Grid, Options, Unreadable, grib
from exframe.data.pairing import Extract, Places

eccodes = pytest.importorskip("eccodes")
MAP = np.arange(30.0).reshape(len(LATITUDE), len(LONGITUDE))


@pytest.fixture
def written(tmp_path):
    def write(*messages, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.grib"
        path.write_bytes(b"".join(messages))
        return Catalogue([path], Options(**options))

    return write


def whole(field, places=None):
    extract = Extract.of(field, places=places)
    return extract.read(np.arange(len(extract.moments)))


def test_a_variable_and_a_level_are_picked_from_a_whole_model_and_no_other_is_decoded(written, monkeypatch):
    model = [
        message(MAP, shortName="2t"),
        *(message(MAP + level, typeOfLevel="isobaricInhPa", level=level, paramId=130) for level in (850, 500)),
        message(MAP + 1, typeOfLevel="surface", paramId=130),
        message(MAP + 2, productDefinitionTemplateNumber=2, derivedForecast=4, shortName="2t"),
        message(MAP[:2], grid={"Ni": 6, "Nj": 2}, shortName="msl"),
    ]
    decoded, decode = [], grib._values
    monkeypatch.setattr(grib, "_values", lambda *arguments: decoded.append(1) or decode(*arguments))
    catalogue = written(*model)
    for name, level, added in [
        ("T2M", None, 0),
        ("2t", None, 0),
        ("t", 850, 850),
        ("t:500", None, 500),
        ("t", "surface", 1),
    ]:
        assert (whole(catalogue.field(name, level)) - MAP.ravel() == added).all()
    assert (whole(catalogue.field("2t:derivedForecast=4")) - MAP.ravel() == 2).all()
    assert len(decoded) == 6
    with pytest.raises(ExframeError, match="several levels: isobaricInhPa:850, isobaricInhPa:500, surface.*level: "):
        catalogue.field("t")
    with pytest.raises(ExframeError, match="no level '700'"):
        catalogue.field("t", 700)


@pytest.mark.parametrize("mode", [0, 64, 128, 192, 32, 80, 112])
@pytest.mark.parametrize("kind", ["lambert", "mercator", "polar_stereographic"])
def test_a_projected_grid_is_the_same_in_every_scanning_mode(kind, mode, written):
    keys = {"gridType": kind, "Ni" if kind == "mercator" else "Nx": 6, "Nj" if kind == "mercator" else "Ny": 5}
    keys |= {
        "LaDInDegrees": 60,
        **dict.fromkeys(("DiInMetres", "DjInMetres") if kind == "mercator" else ("DxInMetres", "DyInMetres"), 2e4),
    }
    keys |= {"LoVInDegrees": 10, "Latin1InDegrees": 60, "Latin2InDegrees": 60} if kind == "lambert" else {}

    def starting(latitude, longitude, scanning):
        first = {"latitudeOfFirstGridPointInDegrees": latitude, "longitudeOfFirstGridPointInDegrees": longitude}
        return message(MAP, mode=scanning, grid=keys | first, shortName="2t")

    # ecCodes places the usual mode rightly.
    handle = eccodes.codes_new_from_message(starting(55, 5, 64))
    north, east = (eccodes.codes_get_array(handle, key).reshape(5, 6)[::-1] for key in ("latitudes", "longitudes"))
    corner = -1 if mode & 64 else 0, -1 if mode & 128 else 0
    field = written(starting(north[corner], east[corner], mode)).field("t2m")
    places = Places(Grid.of_stations(None, north.ravel(), east.ravel()))
    assert whole(field, places).ravel().tolist() == MAP.ravel().tolist()
    assert places.link(field.grid).distance.max() < 0.01


@pytest.mark.parametrize("sample", ["reduced_gg_pl_32", "rotated_ll_sfc"])
def test_stations_take_what_eccodes_finds_nearest(sample, written):
    handle = eccodes.codes_grib_new_from_samples(f"{sample}_grib2")
    north, east = (eccodes.codes_get_array(handle, key) for key in ("latitudes", "longitudes"))
    random = np.random.default_rng(0)
    eccodes.codes_set_values(handle, random.random(len(north)))
    cells = random.choice(np.arange(len(north) // 16 * 16).reshape(-1, 16)[4:-4, 2:-2].ravel(), 20)
    north, east = north[cells] + random.uniform(-0.3, 0.3, 20), east[cells] + random.uniform(-0.3, 0.3, 20)
    expected = [eccodes.codes_grib_find_nearest(handle, y, x)[0].value for y, x in zip(north, east, strict=True)]
    catalogue = written(eccodes.codes_get_message(handle))
    found = whole(catalogue.field(catalogue.names()[0]), Places(Grid.of_stations(None, north, east)))
    assert found.ravel() == pytest.approx(expected)


def test_an_unstructured_grid_takes_its_positions_from_other_messages(written):
    grid = {"gridDefinitionTemplateNumber": 101, "numberOfDataPoints": 30}
    north, east = np.repeat(LATITUDE, 6), np.tile(LONGITUDE, 5)
    values = message(MAP.ravel(), grid=grid, shortName="2t")
    with pytest.raises(ExframeError, match="clat and clon"):
        written(values).field("t2m")
    positions = [
        message(axis, grid=grid, parameterCategory=191, parameterNumber=n) for n, axis in ((1, north), (2, east))
    ]
    field = written(values, *positions).field("t2m")
    assert whole(field, Places(Grid.of_stations(None, [51.4, 40], [0.1, 0]))).ravel() == pytest.approx(
        [9, np.nan], nan_ok=True
    )


def test_speed_from_two_components_that_share_a_message(written):
    u, v = message(3 * MAP, shortName="10u"), message(-4 * MAP, shortName="10v")
    product = next(at for at in range(16, len(v)) if v[at : at + 5] == (34).to_bytes(4) + b"\x04")
    body = u[16:-4] + v[product:]
    catalogue = written(u[:8] + (len(body) + 16).to_bytes(8) + body)
    for name in ("wind_speed", "si10"):
        field = catalogue.field(name)
        assert (field.variable.kind, whole(field).ravel().tolist()) == ("speed", (5 * MAP).ravel().tolist())


def test_a_gap_is_missing_and_9999_is_a_value(written):
    gaps = whole(written(message(np.where(MAP == 7, np.nan, MAP), shortName="2t")).field("t2m"))
    assert np.flatnonzero(np.isnan(gaps)).tolist() == [7]
    assert whole(written(message(MAP + 9990, shortName="vis")).field("vis")).ravel()[9] == 9999


def test_members_without_numbers_are_kept_or_refused(written):
    truth = rain(runs=1)
    plain, numbered = (list(rain_messages(truth, "steps", numbered=flag)) for flag in (False, True))
    control = [data for _, member, data in plain if member == 0] + [data for _, member, data in numbered if member]
    for messages in ([data for _, _, data in plain], control):
        assert np.array_equal(whole(written(*messages).field("tp")), truth.values.reshape(4, 3, -1))
    with pytest.raises(ExframeError, match="comes twice.*number the members"):
        whole(written(*(data for _, _, data in plain[:-1])).field("tp"))
    # GFS gives the first range of a run twice.
    repeated = written(plain[0][2], *(data for _, member, data in plain if member == 0)).field("tp")
    assert np.array_equal(whole(repeated), truth.values[0, :, :1].reshape(4, 1, -1))


def test_a_file_that_is_cut_short_is_refused_or_noted(tmp_path):
    good, cut = write_grib(tmp_path / "good", rain(1)), tmp_path / "cut"
    cut.write_bytes(good.read_bytes()[:-9])
    with pytest.raises(Unreadable, match="cut.*fetch it again"):
        Catalogue([cut])
    assert len(Catalogue([cut, good], skip_damaged=True).damaged) == 1


def test_real_totals_at_gauges_are_those_of_a_direct_look_up(real_data):
    path, random = real_data / "meteonet/arome_PRECIP_SE_20180501000000.grib", np.random.default_rng(0)
    north, east, totals = random.uniform(42, 46, 12), random.uniform(3, 9, 12), [np.zeros(12)]
    with path.open("rb") as file:
        while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
            totals.append(
                [
                    point.value
                    for point in eccodes.codes_grib_find_nearest_multiple(handle, False, list(north), list(east))
                ]
            )
    found = whole(Catalogue([path]).field("tp"), Places(Grid.of_stations(None, north, east)))[:, 0]
    np.testing.assert_allclose(found, np.diff(totals, axis=0).clip(0), atol=1e-12)
    assert found.max() > 0.5


def test_a_long_header_may_come_before_the_first_message(written):
    np.testing.assert_allclose(whole(written(bytes(12_000), message(MAP)).field("t")).ravel(), MAP.ravel())


def test_a_grid_that_cannot_be_placed_is_not_called_incomplete(written):
    with pytest.raises(ExframeError, match="cannot place") as refusal:
        written(message(MAP, latitudeOfFirstGridPointInDegrees=-10)).field("t")
    assert not isinstance(refusal.value, Unreadable)
