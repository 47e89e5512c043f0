path: null  # the file or folder of tracks; a leading file argument sets it
dt: null    # the time between frames
columns:    # by name or by index from 0, where they are not recognised
  track: null     # none for a single track
  time: null      # none to number the rows
  position: null  # a list, such as [east,north]
  input: null     # a list of control inputs
  measurement: null  # in place of a position, what else was measured, such as [range]
  station: null   # where the sensor stood for each row, such as [anchor_x,anchor_y]
  accuracy: null  # each row's standard deviation
sheet: null       # the sheet of a workbook, by name or by index from 0
encoding: null    # such as cp1251
separator: null   # comma, semicolon, tab or space
decimal: null     # point or comma
day_first: null   # true if 01/02/2024 is the first of February
time_unit: null   # ns, us, ms, s, min, h or day: the unit of a time column of numbers, or of dt
geographic: null  # whether the first two position columns are latitude and longitude
