"""UTM coordinates that lie in several zones, to latitude and longitude."""

import re

import numpy as np

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.labels import read_labels
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Table
from hybridfilt.data.readers.common.vocabulary import UTM_BANDS, UTM_ZONES

_ZONE = re.compile(r"(?i)(\d\d?)(?:\.0)?[ /]?([c-x]?)[a-z]*")
_BAND_S = (3.5e6, 4.5e6)  # the northings of 32° to 40° north


def is_utm(points: Floats) -> bool:
    """Whether all eastings and northings have the size of UTM's."""
    east, north = points[:, 0], points[:, 1]
    return not ((east < 1e5) | (east > 9e5) | (north < 0) | (north > 1e7)).any()


def degrees_from_zones(table: Table, roles: Roles, position: Floats) -> Floats | None:
    """Latitude and longitude ``(rows, 2)`` if a column says that the rows lie in several zones; else None."""
    header = table.header
    zone_column, band_column = (header.having(keys)[:1] for keys in (UTM_ZONES, UTM_BANDS))
    if position.shape[1] < 2 or not zone_column or zone_column[0] not in table.columns or not is_utm(position):
        return None
    columns = zone_column + [index for index in band_column if index in table.columns]
    names, codes = read_labels(table, columns)
    placed = ~np.isnan(position[:, :2]).any(axis=1)
    found = {code: _ZONE.fullmatch(names[code].rstrip("/")) for code in np.unique(codes[placed]).tolist()}
    zones = {code: (int(zone[1]), zone[2].upper()) for code, zone in found.items() if zone and 1 <= int(zone[1]) <= 60}
    if len(zones) < len(found):
        return None
    # S is the southern hemisphere in some files and a band of the northern one in others.
    northings = position[placed & np.isin(codes, [code for code, zone in zones.items() if zone[1] == "S"]), 1]
    s_is_south = not ((northings > _BAND_S[0]) & (northings < _BAND_S[1])).all()
    # Each zone's number, and whether it is south of the equator, as the bands C to M are.
    systems = {
        code: (number, "C" <= band < "N" or (band == "S" and s_is_south)) for code, (number, band) in zones.items()
    }
    if len(set(systems.values())) < 2:
        return None

    from pyproj import Proj

    degrees = np.full((len(table), 2), np.nan)
    for code, (number, south) in systems.items():
        rows = placed & (codes == code)
        projection = Proj(proj="utm", zone=number, south=south, ellps="WGS84")
        degrees[rows, 1], degrees[rows, 0] = projection(position[rows, 0], position[rows, 1], inverse=True)
    unlettered = "" if all(band for _, band in zones.values()) else ", taken to be north of the equator"
    count = cells.distinct(table.columns[columns[0]])
    table.notes.append(f"The rows lie in {count} UTM zones{unlettered}, and are converted to latitude and longitude.")
    return degrees
