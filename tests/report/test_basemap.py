import numpy as np
import pytest
from matplotlib.path import Path
from pyproj import Geod

from exframe.report import basemap, style


def drawn(longitude, latitude):
    _, (panel,) = style.panels()
    basemap.draw(panel, basemap.longitudes(longitude), np.array(latitude))
    return panel


@pytest.mark.parametrize(
    ("land", "sea"), [((5.18, 52.1), (3.5, 53.0)), ((178.0, -17.8), (181.0, -20.0)), ((260.0, 40.0), (230.0, 40.0))]
)
def test_land_lies_where_it_should_also_across_the_date_line(land, sea):
    longitude, latitude = zip(land, sea, strict=True)
    tint = drawn(longitude, latitude).collections[0]
    inside = [Path(path.vertices).contains_points([land, sea]) for path in tint.get_paths()]
    assert np.any(inside, axis=0).tolist() == [True, False]


def test_a_map_across_the_date_line_is_one_piece_with_a_true_scale():
    panel = drawn([175, -178], [-40, -44])
    (west, east), (start, end) = panel.get_xlim(), panel.lines[0].get_xdata()
    assert 170 < west < east < 190
    _, _, metres = Geod(ellps="WGS84").inv(0, -42, (end - start) * (east - west), -42)
    assert panel.texts[0].get_text() == "100 km" and metres == pytest.approx(100_000, rel=0.01)


def test_the_border_passes_through_the_point_where_three_countries_meet():
    points = np.concatenate(drawn([6.02], [50.75]).collections[2].get_segments())
    assert np.hypot(*(points - [6.021, 50.754]).T).min() < 0.05
