"""Wide tables, tables without a header, and others whose shape is one tool's own."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hybridfilt.data import read_tracks


def rows(form, count=4):
    return "".join(form.format(t=t, a=10 + t, b=50 + t, s=t / 100) + "\n" for t in range(count))


DEEPLABCUT = "scorer" + ",net" * 6 + "\nbodyparts,nose,nose,nose,paw,paw,paw\ncoords" + ",x,y,likelihood" * 2 + "\n"
VICON = "Trajectories\n100\n,,Ann:HEAD,,,Ann:TOE,,,\nFrame,Sub Frame,X,Y,Z,X,Y,Z\n,,mm,mm,mm,mm,mm,mm\n"
VICON += rows("{t},0,{a},2,3,{b},2,3")
FORCES = "Devices\n1000\n,,Plate - Force,,\nFrame,Sub Frame,Fx,Fy,Fz\n,,N,N,N\n" + rows("1,{t},0,0,9", 1200)
WIDE = {
    # The text, then the tracks' names, the time step and the position's unit.
    "DeepLabCut": (DEEPLABCUT + rows("{t},{a},2,0.9,{b},2,0.8"), ("nose", "paw"), 1, "pixel"),
    "DeepLabCut, several animals": (
        DEEPLABCUT.replace("bodyparts", "individuals,m1,m1,m1,m2,m2,m2\nbodyparts") + rows("{t},{a},2,0.9,{b},2,0.8"),
        *(("m1/nose", "m2/paw"), 1, "pixel"),
    ),
    "SLEAP": (
        "track,frame_idx,instance.score,head.x,head.y,head.score,wing.x,wing.y,wing.score\n"
        + rows("fly,{t},0.9,{a},2,0.3,{b},2,0.4"),
        *(("fly/head", "fly/wing"), 1, "pixel"),
    ),
    "SLEAP, untracked": (
        "track,frame_idx,instance.score,head.x,head.y,head.score,wing.x,wing.y,wing.score\n"
        + rows(",{t},,{a},2,,{b},2,"),
        *(("head", "wing"), 1, "pixel"),
    ),
    "idtracker.ai": ("seconds,x1,y1,x2,y2\n" + rows("{s},{a},2,{b},2"), ("1", "2"), 0.01, ""),
    "idtracker.ai without times": ("# x1,y1,x2,y2\n" + rows("{a},2,{b},2"), ("1", "2"), 1, ""),
    "numbered animals": (
        "frame,fish1_x,fish1_y,fish2_x,fish2_y\n" + rows("{t},{a},2,{b},2"),
        ("fish1", "fish2"),
        1,
        "",
    ),
    "the axis first": ("Time,X_Ind0,Y_Ind0,X_Ind1,Y_Ind1\n" + rows("{s},{a},2,{b},2"), ("Ind0", "Ind1"), 0.01, ""),
    "TRC": (
        "PathFileType,4,(X/Y/Z),a.trc\nDataRate,NumMarkers,Units\n100,2,mm\nFrame#,Time,hip,,,toe,,\n"
        + (",,X1,Y1,Z1,X2,Y2,Z2\n\n" + rows("{t},{s},{a},2,3,{b},2,3")),
        *(("hip", "toe"), 0.01, "mm"),
    ),
    "OptiTrack": (
        "Format Version,1.23,Take Name,walk,Export Frame Rate,100.0,Length Units,Millimeters\n\n"
        + (",Type" + ",Rigid Body" * 7 + ",Marker" * 3 + "\n,Name" + ",cart" * 7 + ",cart:M1" * 3 + "\n")
        + (",ID" + ",1" * 7 + ",2" * 3 + "\n," + ",Rotation" * 3 + ",Position" * 3 + ",Mean Marker Error")
        + (",Position" * 3 + "\nFrame,Time (Seconds),X,Y,Z,X,Y,Z,,X,Y,Z\n")
        + rows("{t},{s},0,0,90,{a},2,3,0.1,{b},2,3"),
        *(("cart", "cart:M1"), 0.01, "mm"),
    ),
    "Vicon": (VICON, ("Ann:HEAD", "Ann:TOE"), 0.01, "mm"),
    "Vicon, among other sections": (
        f"{FORCES}\n{VICON}\n{FORCES.replace('Devices', 'Joints')}",
        ("Ann:HEAD", "Ann:TOE"),
        0.01,
        "mm",
    ),
    "Vicon Tracker": (
        "Objects\n100\n,,Global Angle a:a,,,,,,Global Angle b:b,,,,,,\nFrame,Sub Frame"
        + (",RX,RY,RZ,TX,TY,TZ" * 2 + "\n," + ",rad,rad,rad,mm,mm,mm" * 2 + "\n")
        + rows("{t},0,0,0,1,{a},2,3,0,0,1,{b},2,3"),
        *(("a:a", "b:b"), 0.01, "mm"),
    ),
}
SAVED = {
    "as written": str.encode,
    "by a European spreadsheet": lambda text: (
        text.replace(",", ";").replace(".0", ",0").replace("\n", "\r\n").encode("utf-16")
    ),
    "with tabs": lambda text: text.replace(",", "\t").replace("\n", "\r").encode("utf-8-sig"),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", WIDE)
def test_a_wide_table_has_a_track_for_each_marker(read, name, saved):
    text, names, step, unit = WIDE[name]
    tracks = read(SAVED[saved](text))
    assert (tracks.names, tracks.position_unit) == (names, unit)
    assert tracks.position[:, :2].tolist() == [[x, 2] for x in (10, 11, 12, 13, 50, 51, 52, 53)]
    assert tracks.time.tolist() == pytest.approx([0, step, 2 * step, 3 * step] * 2)


def test_markers_that_swap_are_noted_and_animals_without_identities_are_refused(read, refused):
    swapping = "".join(f"{t},{t % 2 * 80 + t / 10},2,0.9,{80 - t % 2 * 80 + t / 10},2,0.9\n" for t in range(30))
    assert "confuses two markers" in " ".join(read(DEEPLABCUT + swapping).reading.notes)
    untracked = "".join(f",{n // 2},0.9,{n % 2 * 100 + n},20,0.9\n" for n in range(12))
    assert "identities" in refused("track,frame_idx,instance.score,head.x,head.y,head.score\n" + untracked)


def test_an_unlikely_point_is_missing(read, refused):
    text = DEEPLABCUT + "0,1,2,0.9,5,6,0.9\n1,400,2,0.3,6,6,0.9\n"
    assert read(text).position[:, 0].isnan().tolist() == [False, True, False, False]
    assert read(text, position=["nose_x", "nose_y"]).position[:, 0].isnan().tolist() == [False, True]
    assert not read(text, min_likelihood=0.2).position.isnan().any()
    assert "lower data.min_likelihood" in refused(text, min_likelihood=0.95)
    assert "leave data.min_likelihood out" in refused("t,x\n0,1\n", min_likelihood=0.5)


def test_a_data_frame_of_deeplabcut_reads_as_its_file(read, tmp_path):
    tracks = read(DEEPLABCUT.replace("net", "DLC_net") + "0,1,2,0.9,5,6,0.9\n1,400,2,0.3,6,6,0.9\n")
    frame = read_tracks(pd.read_csv(tmp_path / "tracks.txt", header=[0, 1, 2], index_col=0))
    assert frame.names == tracks.names
    np.testing.assert_equal(frame.position.numpy(), tracks.position.numpy())


def test_a_wide_table_lists_its_first_column_if_that_has_no_role(read):
    text = "light,frame,x1,y1,x2,y2\n" + "".join(f"{n * 7.5},{n},{n + 50},1,{n},9\n" for n in range(8))
    assert read(text).reading.unused == ("light",)


def test_markers_are_chosen_by_name(read, refused):
    assert read(WIDE["DeepLabCut, several animals"][0], markers="paw").names == ("m2/paw",)
    assert "Did you mean 'nose'" in refused(WIDE["DeepLabCut"][0], markers="noze")
    text = "t,head_x,head_y,tail_x,tail_y,u\n" + rows("{t},{a},2,{b},2,{t}")
    assert "data.columns.markers=[head,tail]" in refused(text)
    tracks = read(text, markers=["head", "tail"], input="u")
    assert (tracks.names, tracks.control[:, 0].tolist()) == (("head", "tail"), [0, 1, 2, 3] * 2)


@pytest.mark.parametrize(
    ("header", "box"),
    [
        ("x1,y1,x2,y2", "{a},2,{b},9"),
        ("xmin,ymin,xmax,ymax", "{a},2,{b},9"),
        ("x_min,y_min,x_max,y_max", "{a},2,{b},9"),
        ("left,top,width,height", "{a},2,40,7"),
    ],
)
def test_a_box_gives_its_centre_unless_there_is_a_position(read, header, box):
    tracks = read(f"frame,id,{header}\n" + rows("{t},1," + box))
    assert tracks.position.tolist() == [[30 + t, 5.5] for t in range(4)]
    assert read(f"frame,id,x,y,{header}\n" + rows("{t},1,0,{t}," + box)).position[-1].tolist() == [0, 3]


def test_without_a_header_a_stamp_is_neither_a_track_nor_a_coordinate(read, refused):
    ros = "".join(f"{1700000000 + n // 4},{n % 4 * 250_000_000},{n / 10},0.2\n" for n in range(12))
    assert read(ros).time.tolist() == [n / 4 for n in range(12)]
    assert read("".join(f"{3 + n / 10},0.5,{1700000000 + 60 * n}\n" for n in range(8))).typical_step == 60
    walkers = "".join(f"{n // 2} {n % 2 + 1} {n % 2 * 9 + n / 10} 0 {n / 10} 1.6 0 0.1\n" for n in range(12))
    assert "data.columns.position=[2,4]" in refused(walkers)


def test_icy_writes_a_block_for_each_track(tmp_path):
    book = openpyxl.Workbook()
    for track in (4, 9):
        spots = ([None, None, t, 10 * track + t, 2.5, 0, 0] for t in range(5))
        for row in (["track #", track], [None, None, "t", "x", "y", "z", "virtual"], *spots, []):
            book.active.append(row)
    book.save(tmp_path / "icy.xlsx")
    tracks = read_tracks(tmp_path / "icy.xlsx")
    assert (tracks.names, tracks.position[::5, 0].tolist()) == (("4", "9"), [40, 90])


def test_ngsim_is_read_in_its_local_frame(read):
    text = "Vehicle_ID,Frame_ID,Global_Time,Local_X,Local_Y,Global_X,Global_Y\n"
    tracks = read(
        text
        + rows("1,{t},1118800000{t}00,9,{a},6450000,18700{a}")
        + rows("2,{t},1118800000{t}00,20,{b},6450011,18700{b}")
    )
    assert (tracks.lengths.tolist(), tracks.position[0].tolist(), tracks.typical_step) == ([4, 4], [9, 10], 0.1)


@pytest.mark.parametrize(
    ("first", "second", "position"),
    [
        ("{t}0\t1.0\t{a}.0\t2.0", "1{t}0\t2.0\t{b}.0\t7.0", [[10, 2], [50, 7]]),
        ("{t} 1 {a} 2", "{t} 2 {b} 7", [[10, 2], [50, 7]]),
        ("1 {t} {a}.0 2.0 5.0 130 700", "2 {t} {b}.0 7.0 6.0 130 700", [[10, 2, 5], [50, 7, 6]]),
        ("{t},1,{a},2,20,40", "{t},2,{b},7,20,40", [[20, 22], [60, 27]]),
    ],
    ids=["frame, id, one after another", "frame, id, side by side", "id, frame and more", "six columns of boxes"],
)
def test_without_a_header_the_motion_shows_the_track_column(read, first, second, position):
    tracks = read(rows(first, 6) + rows(second, 6))
    assert (tracks.names, tracks.lengths.tolist(), tracks.position[::6].tolist()) == (("1", "2"), [6, 6], position)


def test_a_slow_coordinate_in_whole_pixels_is_no_track_column(read):
    assert read("".join(f"{t} {t // 4} {t / 2} 3\n" for t in range(12))).position.shape == (12, 3)


def test_a_box_can_be_named_and_its_corner_gets_a_note(read):
    text = rows("{t},1,{a},2,20,40", 6)
    assert read(text, track=1, time=0, box=[2, 3, 4, 5]).position[0].tolist() == [20, 22]
    assert "data.columns.box" in " ".join(read(text, track=1, time=0, position=[2, 3]).reading.notes)
