"""What a file says about its scan is used, or named as unused. Nothing is invented."""

import files
import h5py
import hdf5storage
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from files import write_h5
from helpers import cli, raw_scan, write_exchange
from oracles import relative_error

import torchbilevel as tb

RAW, _ = raw_scan(slices=3, views=12, bins=20, photons=20000)
DATA, FLATS, DARKS, THETA = RAW.values()
EXCHANGE = {f"exchange/{name}": array for name, array in RAW.items()}
INTEGRALS = -np.log((DATA - 100.0) / (FLATS.mean(0) - 100)).swapaxes(0, 1)
ROTATION, FLAT_FIELDS = "process/acquisition/rotation", "process/acquisition/flat_fields"
DETECTOR = "measurement/instrument/detector"


def read(path, **options):
    with tb.scans.open_scan(path, zingers=False, **options) as scan:
        scan.data, scan.degrees, scan.said = (
            scan.sinograms(),
            scan.angles.rad2deg().numpy(),
            " ".join(scan.notes),
        )
        return scan


def exchange(folder, more, attributes=None, without=()):
    datasets = {name: value for name, value in EXCHANGE.items() if name[9:] not in without}
    return write_h5(folder / "s.h5", datasets | more, attributes)


def scaled(frames, factors):
    return ((frames - 100.0) * np.reshape(factors, (-1, 1, 1)) + 100).astype("f4")


def test_planned_angles_stand_in_for_theta(tmp_path):
    plan = {
        f"{ROTATION}/rotation_start": [5.0],
        f"{ROTATION}/rotation_step": [30.0],
        f"{ROTATION}/num_angles": [12],
    }
    np.testing.assert_allclose(
        read(exchange(tmp_path, plan, without=["theta"])).degrees, 5 + 30 * np.arange(12)
    )
    plan[f"{ROTATION}/num_angles"] = 13
    with pytest.raises(ValueError, match="no angles"):
        read(exchange(tmp_path, plan, without=["theta"]))
    plan["defaults/NDArrayUniqueId"] = np.delete(np.arange(7, 21), 5)
    plan["defaults/HDF5FrameLocation"] = np.array(
        [b"/exchange/data_white", *[b"/exchange/data"] * 12]
    )
    degrees = read(exchange(tmp_path, plan, without=["theta"])).degrees
    np.testing.assert_allclose(degrees, 5 + 30 * np.delete(np.arange(13), 4))


@pytest.mark.parametrize(
    "told",
    [{"exchange/theta_white": [0] * 8 + [180] * 8}, {f"{FLAT_FIELDS}/flat_field_mode": [b"Both"]}],
)
def test_flats_from_before_and_after_in_one_stack(tmp_path, told):
    falling = {"exchange/data": scaled(DATA, 1 - (np.arange(12) + 0.5) / 24)}
    falling["exchange/data_white"] = np.concatenate([FLATS, scaled(FLATS, 0.5)])
    assert relative_error(read(exchange(tmp_path, falling | told)).data, INTEGRALS) < 1e-3


def test_flats_of_another_exposure(tmp_path):
    times = {f"{FLAT_FIELDS}/flat_exposure_time": 50.0, f"{DETECTOR}/exposure_time": [0.1]}
    attributes = {f"{FLAT_FIELDS}/flat_exposure_time": {"units": "ms"}}
    scan = read(exchange(tmp_path, times | {"exchange/data_white": scaled(FLATS, 0.5)}, attributes))
    assert relative_error(scan.data, INTEGRALS) < 1e-3
    assert "2 times the flats' beam" in scan.said
    same = times | {f"{FLAT_FIELDS}/different_flat_exposure": [b"Same"]}
    assert relative_error(read(exchange(tmp_path, same, attributes)).data, INTEGRALS) < 1e-3


def test_nxtomos_times_and_monitor(tmp_path):
    times, currents = (
        np.repeat([1.0, 1, 2], [2, 8, 12]),
        np.append([0, 0], np.linspace(200, 150, 20)),
    )
    beam = times * currents / 200

    def edit(scan, units):
        scan.instrument.detector.count_time = times * units.second
        scan.control.data = currents * units.milliampere

    raw = RAW | {
        "data_white": scaled(np.tile(FLATS.mean(0), (8, 1, 1)), beam[2:10]),
        "data": scaled(DATA, beam[10:]),
    }
    assert (
        relative_error(read(files.nxtomo(tmp_path / "s.nx", raw, edit=edit)).data, INTEGRALS) < 2e-3
    )
    currents[5] = np.nan
    assert (
        "Not used: /entry0000/control/data"
        in read(files.nxtomo(tmp_path / "s.nx", raw, edit=edit)).said
    )


@pytest.mark.parametrize("axes", [(1,), (2,), (1, 2)])
@pytest.mark.parametrize("way", ["transformations", "flags", "version 1"])
def test_a_mirrored_detector_is_undone(tmp_path, axes, way):
    path = files.nxtomo(tmp_path / "s.nx", RAW, axes)
    with h5py.File(path, "r+") as file:
        detector = file["entry0000/instrument/detector"]
        if way == "flags":
            del detector["transformations"]
            detector["y_flipped"], detector["x_flipped"] = 1 in axes, 2 in axes
        elif way == "version 1":
            del file["entry0000"].attrs["NeXus_Coordinate_System"]
            file["entry0000"].attrs["version"] = 1.2
            for name, vector in (("rx", [0, 1, 0]), ("ry", [0, 0, 1])):
                detector[f"transformations/{name}"].attrs["vector"] = vector
    assert relative_error(read(path).data, INTEGRALS) < 1e-5


def test_nxtomos_distances_give_a_cone_unless_the_source_is_far(tmp_path):
    def at(metres):
        def edit(scan, units):
            detector = scan.instrument.detector
            detector.x_pixel_size, detector.distance = 200 * units.micrometer, 0.3 * units.meter
            scan.instrument.source.distance = -metres * units.meter

        return read(files.nxtomo(tmp_path / "s.nx", RAW, edit=edit))

    cone = at(0.1).geometry()
    assert (type(cone), cone.source_to_axis, cone.source_to_detector, cone.pixel_size) == (
        tb.ConeBeam,
        1e5,
        4e5,
        50,
    )
    assert at(50).options.beam == "parallel"
    assert "Not used: /entry0000/instrument/source/distance" in at(50).said


def test_several_scans_in_a_file_are_named(tmp_path):
    for entry in ("entry1", "entry2"):
        files.nxtomo(tmp_path / "s.nx", RAW, entry=entry)
    with pytest.raises(ValueError, match=r"several scans.*entry1.*entry2"):
        read(tmp_path / "s.nx")
    assert (
        relative_error(read(tmp_path / "s.nx", dataset="entry2/data/data").data, INTEGRALS) < 1e-5
    )
    second = {name.replace("exchange", "exchange_2"): value for name, value in EXCHANGE.items()}
    path = exchange(tmp_path, second | {"exchange_2/theta": 2 * THETA})
    assert "Not used: /exchange_2/data" in read(path).said
    assert read(path, dataset="exchange_2/data").degrees[1] == pytest.approx(30)


def test_further_axes_and_placeholders(tmp_path):
    assert (
        relative_error(read(exchange(tmp_path, {"exchange/data": DATA[None]})).data, INTEGRALS)
        < 1e-5
    )
    with pytest.raises(ValueError, match="two or three axes"):
        read(exchange(tmp_path, {"exchange/data": np.stack([DATA, DATA])}))
    scan = read(exchange(tmp_path, {"exchange/data_white": 0 * FLATS[:1]}))
    assert "one blank frame" in scan.said
    assert scan.data.std() > 0.1
    tifffile.imwrite(
        tmp_path / "s.tif", np.stack([DATA, DATA], 1), imagej=True, metadata={"axes": "ZCYX"}
    )
    with pytest.raises(ValueError, match="12 x 2 pages"):
        read(tmp_path / "s.tif", angles="0:180")


def test_frames_behind_several_links_are_read_or_missed_by_name(tmp_path):
    write_h5(tmp_path / "raw.h5", {"frames": DATA})
    for name, source in (("inner.h5", "raw.h5"), ("outer.h5", "inner.h5")):
        layout = h5py.VirtualLayout(DATA.shape, DATA.dtype)
        layout[:] = h5py.VirtualSource(source, "frames", DATA.shape)
        with h5py.File(tmp_path / name, "w") as file:
            file.create_virtual_dataset("frames", layout)
    path = exchange(tmp_path, {"exchange/data": h5py.ExternalLink("outer.h5", "frames")})
    assert relative_error(read(path).data, INTEGRALS) < 1e-5
    write_h5(tmp_path / "raw.h5", {"other": DATA})
    with pytest.raises(FileNotFoundError, match=r"frames in raw\.h5"):
        read(path)


def test_a_maze_of_links_is_refused(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        group = file
        for _ in range(40):
            inner = group.create_group("a")
            group["b"], group = inner, inner
    with pytest.raises(ValueError, match="maze"):
        read(tmp_path / "s.h5")


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_is_open_already(tmp_path, mode):
    with h5py.File(write_exchange(tmp_path / "s.h5", RAW), mode) as file:
        assert relative_error(read(tmp_path / "s.h5").data, INTEGRALS) < 1e-5
        assert file["exchange/theta"][1] == THETA[1]


@pytest.mark.parametrize(
    ("spelling", "unit"),
    [("millimeter", "mm"), ("Micrometres", "um"), ("µm", "um"), ("metre", "m"), (None, "m")],
)
def test_a_pixels_size_in_any_spelling(tmp_path, spelling, unit):
    name = f"{DETECTOR}/actual_pixel_size_x"
    options = read(
        exchange(
            tmp_path, {name: np.float32(0.65)}, {name: {"units": spelling} if spelling else {}}
        )
    ).options
    assert (options.bin_size, options.unit) == (0.65, unit)
    assert "Not used" in read(exchange(tmp_path, {name: 0.65}, {name: {"units": "furlong"}})).said


@pytest.mark.parametrize(
    ("written", "size"),
    [
        (
            {
                "imagej": True,
                "resolution": (1 / 0.65,) * 2,
                "metadata": {"unit": "micron", "axes": "ZYX"},
            },
            (0.65, "um"),
        ),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.65, "axes": "TYX"}}, (0.65, "um")),
        (
            {
                "ome": True,
                "metadata": {"PhysicalSizeX": 7, "PhysicalSizeXUnit": "Å", "axes": "ZYX"},
            },
            (0.7, "nm"),
        ),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, (1, "pixel")),
    ],
)
def test_a_pixels_size_in_a_tiff(tmp_path, written, size):
    tifffile.imwrite(tmp_path / "s.tif", DATA, photometric="minisblack", **written)
    options = read(tmp_path / "s.tif", angles="0:180").options
    assert (options.bin_size, options.unit) == size


def test_a_pixel_of_one_angstrom(tmp_path):
    path = write_exchange(tmp_path / "s.h5", RAW)
    cli("reconstruct", path, "-o", tmp_path / "a", "--bin-size", 1e-10, "--unit", "m", "--hdf5")
    cli("reconstruct", path, "-o", tmp_path / "b")
    with tifffile.TiffFile(tmp_path / "a/slices/slice_00001.tif") as file:
        assert (file.pages[0].resolution[0], file.imagej_metadata["unit"]) == (10, "nm")
        assert (
            relative_error(
                file.asarray() * 1e-10, tifffile.imread(tmp_path / "b/slices/slice_00001.tif")
            )
            < 0.01
        )


def save_73(path, variables):
    hdf5storage.savemat(str(path), variables, store_python_metadata=False, truncate_existing=True)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_73])
def test_matlab_reads_alike_in_every_version(tmp_path, save):
    square = np.random.default_rng(0).random((12, 12))
    save(tmp_path / "s.mat", {"sino": square, "theta": THETA})
    assert relative_error(read(tmp_path / "s.mat", kind="line-integrals").data[0], square) < 1e-6
    parameters = {"distanceSourceOrigin": 0.4, "distanceSourceDetector": 0.6, "distanceUnit": "m"}
    parameters |= {"pixelSize": 5e-5, "pixelSizePost": 2e-4, "angles": THETA, "numberImages": 12.0}
    for kind, sinogram, rows in ((tb.FanBeam, INTEGRALS[0], 1), (tb.ConeBeam, INTEGRALS.T, 3)):
        save(
            tmp_path / "s.mat",
            {"CtData": {"type": "2D", "sinogram": sinogram, "parameters": parameters}},
        )
        scan = read(tmp_path / "s.mat")
        assert (type(scan.geometry()), scan.options.bin_size, scan.options.unit) == (
            kind,
            2e-4,
            "m",
        )
        assert relative_error(scan.data, INTEGRALS[:rows]) < 1e-6


def test_distances_under_short_names_are_noted(tmp_path):
    np.savez(
        tmp_path / "s.npz", sinogram=INTEGRALS[0], angles=THETA, sid=210.66, sdd=553.74, stride=3
    )
    assert "Not used: sid = 210.66, sdd = 553.74." in read(tmp_path / "s.npz").said
    assert (
        "Not used"
        not in read(tmp_path / "s.npz", source_to_axis=210, source_to_detector=553, bin_size=1).said
    )


def test_a_folders_name_is_no_unit(tmp_path):
    (folder := tmp_path / "neutron rad in situ").mkdir()
    np.save(folder / "angles.npy", THETA)
    np.save(folder / "s.npy", INTEGRALS[0])
    np.testing.assert_allclose(read(folder / "s.npy", angles=folder / "angles.npy").degrees, THETA)


GOLDEN = (np.arange(12) * 137.50776) % 360


@pytest.mark.parametrize(
    "name",
    [
        "rock_{angle:.4f}_{i:03}",
        "rock_{i}_{angle:08.3f}",
        "rock2_{angle:.0f}_{i}",
        "rock_{angle:.2f}",
    ],
)
def test_frames_named_by_their_angle_keep_it(tmp_path, name):
    for i, (angle, frame) in enumerate(zip(GOLDEN, INTEGRALS.swapaxes(0, 1), strict=True)):
        tifffile.imwrite(tmp_path / f"{name.format(angle=angle, i=i)}.tif", frame)
    np.savetxt(tmp_path / "angles.txt", GOLDEN)
    scan = read(tmp_path)
    order = np.argsort(scan.degrees)[np.argsort(np.argsort(GOLDEN))]
    assert relative_error(scan.data[:, order], INTEGRALS) < 1e-6


@pytest.mark.parametrize(
    "names",
    [
        ("flat_{:04}", 0, "flat_{:04}", 20, 8),
        ("ref{:04}_0000", 0, "ref{:04}_0012", 0, 0),
        ("flats1/f_{}", 0, "flats2/f_{}", 0, 0),
        ("flat_pre_{}", 0, "flat_post_{}", 0, 0),
    ],
)
def test_two_sets_of_flats_in_a_folder_follow_the_drift(tmp_path, names):
    falling = scaled(DATA, 1 - (np.arange(12) + 0.5) / 24)
    stacks = [
        (FLATS, *names[:2]),
        (scaled(FLATS, 0.5), *names[2:4]),
        (falling, "rock_{:04}", names[4]),
        (DARKS, "dark{}", 0),
    ]
    for stack, name, first in stacks:
        for i, frame in enumerate(stack, first):
            (path := tmp_path / f"{name.format(i)}.tif").parent.mkdir(exist_ok=True)
            tifffile.imwrite(path, frame)
    assert relative_error(read(tmp_path, angles="0:180").data, INTEGRALS) < 1e-3


def test_a_stray_frame_is_named_and_a_samples_name_is_no_role(tmp_path):
    for i, frame in zip([*range(11), 99], DATA, strict=True):
        tifffile.imwrite(tmp_path / f"dark_chocolate_{i}.tif", frame)
    scan = read(tmp_path, angles="0:180")
    assert scan.shape == DATA.shape
    assert "to dark_chocolate_99.tif" in scan.said


def test_mrc_has_its_pixel_and_the_right_list_of_angles(tmp_path):
    for name in ("s.mrc", "s.ali"):
        mrcfile.write(tmp_path / name, INTEGRALS.swapaxes(0, 1).astype("f4"), voxel_size=13.6)
    np.savetxt(tmp_path / "s.rawtlt", np.linspace(-5, 5, 12))
    np.savetxt(tmp_path / "s.tlt", np.linspace(-6, 6, 12))
    raw, aligned = read(tmp_path / "s.mrc"), read(tmp_path / "s.ali")
    assert (raw.degrees[-1], aligned.degrees[-1]) == pytest.approx((5, 6))
    assert (raw.options.bin_size, raw.options.unit) == (pytest.approx(1.36), "nm")
    mrcfile.write(tmp_path / "other.mrcs", DATA)
    with pytest.raises(ValueError, match="no angles"):
        read(tmp_path / "other.mrcs")


def test_the_needles_own_header_agrees_with_its_list(scans, tmp_path):
    (tmp_path / "alone.mrc").symlink_to(scans / "needle-stem/HAADF.mrc")
    with tb.scans.open_scan(tmp_path / "alone.mrc") as scan:
        np.testing.assert_allclose(
            scan.angles.rad2deg(), np.loadtxt(scans / "needle-stem/HAADF.rawtlt"), atol=1e-9
        )
        assert (scan.options.bin_size, scan.options.unit) == (3.36, "nm")
