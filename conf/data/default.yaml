path: null  # the file or folder of tracks; a leading file argument sets it
dt: null    # the time between frames
columns:    # by name or by index from 0, where they are not recognised
  track: null     # none for a single track
  time: null      # one column, or its parts, such as [date,clock]; none to number the rows
  position: null  # a list, such as [east,north]
  input: null     # a list of control inputs
  measurement: null  # in place of a position, what else was measured, such as [range]
  station: null   # where the sensor stood for each row, such as [anchor_x,anchor_y]
  accuracy: null  # each row's standard deviation
  box: null       # in place of a position, a box's [left,top,width,height]
  markers: null   # in a wide table, the animals or body parts that become tracks, such as [head,tail]
  valid: null     # the column that marks rows as valid; none to heed no such mark
sheet: null       # the sheet of a workbook, by name or by index from 0
table: null       # the variable of a .mat or .npz file, the topic of a ULog, or the section of a Vicon export
encoding: null    # such as cp1251
separator: null   # comma, semicolon, tab or space
decimal: null     # point or comma
day_first: null   # true if 01/02/2024 is the first of February
year_first: null  # true if 24/03/14 is in 2024
time_zone: null   # of dates that state none, such as Europe/Berlin
time_unit: null   # ns, us, ms, s, min, h, day, hhmm or hhmmss: the unit of a time column of numbers, or of dt
geographic: null  # whether the first two position columns are latitude and longitude
angle_unit: null  # of latitude and longitude: deg, rad, degE7, degE6, semicircles or ddmm
height_unit: null  # of the third position column, such as ft or mm
min_likelihood: null  # below which a body part's position is missing; by default 0.6 for DeepLabCut
divisions: null   # whether a track that is in several places at once is a dividing cell, and is split
