import numpy as np
import pyproj
from hypothesis import given
from hypothesis import strategies as st

from slict2_ros.common.earth import Datum, earth_fixed, places_at

datums = st.builds(Datum, st.floats(-90, 90), st.floats(-180, 180), st.floats(-500, 9000))
TO_EARTH = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978")


@given(datums)
def test_earth_fixed_places_are_those_of_pyproj_and_lead_back(datum):
    point = earth_fixed(np.array([datum[:3]]))
    np.testing.assert_allclose(point[0], TO_EARTH.transform(*datum[:3]), atol=1e-6, rtol=0)
    np.testing.assert_allclose(earth_fixed(places_at(point)), point, atol=1e-6, rtol=0)


@given(datums, st.tuples(*[st.floats(-2e4, 2e4)] * 3))
def test_east_north_and_up_are_those_of_pyproj(datum, enu):
    to_enu = pyproj.Transformer.from_pipeline(
        "+proj=topocentric +ellps=WGS84 +lat_0={:.12f} +lon_0={:.12f} +h_0={:.9f}".format(*datum)
    )
    place = datum.places_of(np.array([enu]))
    np.testing.assert_allclose(to_enu.transform(*TO_EARTH.transform(*place[0])), enu, atol=1e-5, rtol=0)
    np.testing.assert_allclose(datum.enu_of(place)[0], enu, atol=1e-5, rtol=0)
