"""What has been promised: the public names, and that the manual's examples run."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import docstring_parser
import numpy as np
import pytest
from scipy import ndimage

import napari_blurkit as bk

ROOT = Path(__file__).parents[1]
SIGNATURES = {
    "coded.CodedMotion": "(length, angle, course, kernel)",
    "coded.Design": "(code, length, noise_gain, pulses, tried, exhaustive)",
    "coded.Plan": "(table, curves, electrons, recommendation)",
    "coded.decode": "(smear, code='1010000111000001010000110011110111010111001001100111', *, length=None, angle=0.0, "
    "shapes=None, ground='level', prior='none', background=None, factor=1, strength=1.0, gamma=None, axes=None)",
    "coded.decode_sweep": "(image, *, extent=26.0, angle=0.0, strength=1.0, gamma=None, axes=None)",
    "coded.decode_video": "(frames, masks, *, flow=True, strength=1.0, gamma=None, axes=None)",
    "coded.estimate_motion": "(image, code='1010000111000001010000110011110111010111001001100111', *, "
    "method='spectrum', motion='constant', angle=None, shapes=None, axes=None)",
    "coded.find_code": "(*, chops=52, open_chops=None, goal='invertible', chop=0.001, speed=None, limit=20.1, "
    "budget=200000, seed=0)",
    "coded.label_crops": "(crops, gallery, *, labels=None, longest=15, axes=None)",
    "coded.noise_gain": "(code='1010000111000001010000110011110111010111001001100111', *, length=None, extent=300)",
    "coded.plan_exposure": "(*, signal=30000.0, read_noise=4.0, speed=1000.0, "
    "code='1010000111000001010000110011110111010111001001100111')",
    "coded.pulse_times": "(code='1010000111000001010000110011110111010111001001100111', *, chop=0.001)",
    "coded.sweep_psf": "(extent=26.0, *, angle=0.0, travel=0.0, like=None)",
    "deblur.Restoration": "(image, kernel, already_sharp)",
    "deblur.Sharpening": "(image, kernel, profile, sigma, already_sharp)",
    "deblur.blind": "(image, *, size=31, shapes=None, strength=1.0, joint=False, prior='edges', gamma=None, axes=None)",
    "deblur.deconvolve": "(image, psf=None, *, method='auto', strength=1.0, iterations=None, prior='auto', "
    "hot_pixels=False, background=None, saturation=None, gamma=None, axes=None)",
    "deblur.defocus": "(image, *, radius=None, model='disc', largest=8, strength=1.0, gamma=None, axes=None)",
    "deblur.selective": "(image, *, method='levels', size=15, levels=2, strength=1.0, gamma=None, axes=None)",
    "deblur.sharpen": "(image, *, method='radial', shapes=None, gamma=None, axes=None)",
    "deblur.unsharp": "(image, *, amount=1.5, sigma=2.0, axes=None)",
    "focus.Fusion": "(image, height, confidence, _findings=None)",
    "focus.best_plane": "(stack, *, axes=None)",
    "focus.find_surface": "(stack, *, which='strongest', stiffness=None, channel=None, points=None, axes=None)",
    "focus.fuse": "(stack, *, method='blend', optics='auto', align='auto', prefer='sharpest', channel=None, "
    "deflicker=False, dark=None, axes=None)",
    "focus.keep_in_focus": "(stack, *, strictness=0.5, axes=None)",
    "focus.project": "(stack, *, mode='max', axes=None)",
    "focus.project_surface": "(stack, height, *, offset=0.0, thickness=0.0, mode='max', axes=None)",
    "io.imread": "(path, series=0, *, pattern=None)",
    "io.imwrite": "(path, array, *, axes=None, overwrite=False)",
    "io.series_names": "(path, *, pattern=None)",
    "maps.blur_labels": "(image, *, strictness=0.5, method='auto', binning=1, display_range=None, axes=None)",
    "maps.blur_probability": "(image, *, method='combined', binning=1, display_range=None, axes=None)",
    "maps.defocus_radius": "(image, *, model='disc', largest=8, psfs=None, axes=None)",
    "maps.in_focus": "(image, *, strictness=0.5, method='auto', binning=1, display_range=None, axes=None)",
    "maps.sharpness": "(image, *, measure='gradient', window=11, axes=None)",
    "metrics.Tuning": "(value, image, curve)",
    "metrics.blur_width": "(image, *, axes=None)",
    "metrics.content_q": "(image, *, pro=False, axes=None)",
    "metrics.cpbd": "(image, *, display_range=None, axes=None)",
    "metrics.gradient_energy": "(image, *, axes=None)",
    "metrics.measure": "(image, *, measures=('sharpness_index', 'gradient_energy', 'noise_sigma'), regions=None, "
    "reference=None, display_range=None, axes=None)",
    "metrics.noise_sigma": "(image, *, method='blocks', axes=None)",
    "metrics.noisiness": "(image, *, reference=None, display_range=None, axes=None)",
    "metrics.phase_coherence": "(image, *, trials=100, seed=0, axes=None)",
    "metrics.screen_focus": "(image, *, max_blur=None, unit='px', axes=None)",
    "metrics.sharpness_index": "(image, *, exact=False, axes=None)",
    "metrics.tune": "(function, image, parameter, values, *, axes=None)",
    "metrics.tune_denoiser": "(image, *, denoiser='total_variation', axes=None)",
    "motion.Deblurred": "(_blur, image)",
    "motion.DeblurredVideo": "(_studies, video)",
    "motion.Merged": "(_studies, image, tone_mapped)",
    "motion.Streak": "(length, angle, speed, table)",
    "motion.deblur_hybrid": "(image, fast, *, motion='shift', refine=False, strength=1.0, gamma=None, axes=None)",
    "motion.deblur_linear": "(image, *, length=None, angle=None, shapes=None, strength=1.0, method='sparse', "
    "gamma=None, axes=None)",
    "motion.deblur_log": "(image, log, *, exposure=None, start=None, focal_length=None, columns=None, readout=0.0, "
    "flip='none', distance=1.0, strength=1.0, gamma=None, axes=None)",
    "motion.deblur_objects": "(image, mask, *, background=None, length=None, angle=None, fast=None, second=None, "
    "cameras=None, strength=1.0, gamma=None, axes=None)",
    "motion.deblur_pair": "(image, noisy, *, blur='uniform', size=31, strength=1.0, gamma=None, axes=None)",
    "motion.deblur_path": "(image, homographies, *, weights=None, method='sparse', strength=1.0, iterations=None, "
    "prior='auto', exact=False, gamma=None, axes=None)",
    "motion.deblur_points": "(image, points, *, strength=1.0, method='sparse', gamma=None, axes=None)",
    "motion.deblur_shake": "(image, *, size=31, focal_length=None, strength=1.0, gamma=None, axes=None)",
    "motion.deblur_spin": "(image, *, angle=0.0, zoom=1.0, centre=None, strength=1.0, method='sparse', gamma=None, "
    "axes=None)",
    "motion.deblur_tracks": "(image, tracks, *, strength=1.0, method='sparse', gamma=None, axes=None)",
    "motion.deblur_video": "(frames, *, first=0, last=None, duty_cycle=None, strength=1.0, neighbours=1, channel=None,"
    " gamma=None, axes=None)",
    "motion.estimate_linear": "(image, *, shapes=None, exposure=None, axes=None)",
    "motion.merge_exposures": "(frames, *, times=None, blur='none', size=31, response='auto', strength=1.0, axes=None)",
    "motion.panorama": "(frames, *, first=0, last=None, duty_cycle=None, strength=1.0, channel=None, gamma=None, "
    "axes=None)",
    "motion.upsample_map": "(image, coarse, *, axes=None)",
    "plugin.apply": "(viewer, function, layer, **options)",
    "psf.CornerFit": "(kernel, sigma, misfit, pixel_size, reliable)",
    "psf.EdgeFit": "(kernel, family, form, sigma, sigma_error, fwhm, sigmas, angle, pixel_size, reliable, grid, edges,"
    " profile, correlation, notes)",
    "psf.MTF": "(frequency, response, mtf50, mtf10, angle, reliable, channels, curves, spread)",
    "psf.PointFit": "(kernel, fwhm, voxel_size, reliable, points, corrected_fwhm=<factory>, "
    "theoretical_fwhm=<factory>)",
    "psf.airy": "(radius=3.0, *, like=None)",
    "psf.by_frame": "(image, *, shapes=None, axes=None)",
    "psf.confocal": "(*, numerical_aperture=None, wavelength=None, excitation=None, pinhole=None, "
    "refractive_index=None, pixel_size=None, z_step=None, specimen_index=None, focus_depth=None, depth=None, "
    "like=None)",
    "psf.disc": "(radius=3.0, *, like=None)",
    "psf.from_corner": "(image, *, shapes=None, size=None, axes=None)",
    "psf.from_edges": "(image, *, shapes=None, axes=None)",
    "psf.from_points": "(image, *, shapes=None, bead_diameter=None, axes=None)",
    "psf.gaussian": "(sigma=2.0, *, like=None)",
    "psf.line": "(length=9.0, angle=0.0, *, like=None)",
    "psf.slanted_edge": "(region, *, shapes=None, axes=None)",
    "psf.widefield": "(*, numerical_aperture=None, wavelength=None, refractive_index=None, pixel_size=None, "
    "z_step=None, specimen_index=None, focus_depth=None, depth=None, like=None)",
    "simulate.DefocusScene": "(blurred, image, radius)",
    "simulate.FocusScene": "(stack, image, height)",
    "simulate.Recording": "(blurred, image, given)",
    "simulate.ShakeScene": "(blurred, image, kernel)",
    "simulate.VideoScene": "(frames, image)",
    "simulate.beads": "(*, seed=0)",
    "simulate.chart": "(*, sigma=2.0, seed=0)",
    "simulate.confocal_time_lapse": "(*, seed=0)",
    "simulate.defocused": "(*, seed=0)",
    "simulate.focus_stack": "(*, specimen='tissue', slices=15, seed=0)",
    "simulate.machined_part": "(*, seed=0)",
    "simulate.moving": "(*, system='streak', seed=0)",
    "simulate.shaken": "(*, seed=0)",
    "simulate.strobed": "(*, system='object', electrons=30000.0, read_noise=4.0, seed=0)",
    "simulate.turbulent": "(*, strength=1.5, noise=2.0, count=50, seed=0)",
    "simulate.widefield_beads": "(*, seed=0)",
    "simulate.widefield_stack": "(*, seed=0)",
    "topography.Mesh": "(vertices, faces, colors, unit, measured)",
    "topography.area_factor": "(height, *, confidence=None, min_confidence=0.5, pixel_size=None, z_step=None, "
    "axes=None)",
    "topography.level": "(height, *, regions=None, labels=None, confidence=None, min_confidence=0.5, axes=None)",
    "topography.measure_regions": "(height, *, regions=None, labels=None, reference='outside', confidence=None, "
    "invert=False, min_confidence=0.5, pixel_size=None, z_step=None, axes=None)",
    "topography.mesh": "(height, *, image=None, unit='um', confidence=None, invert=False, max_side=1024, "
    "min_confidence=0.5, pixel_size=None, z_step=None, axes=None)",
    "topography.profile": "(height, *, shapes=None, confidence=None, invert=False, min_confidence=0.5, "
    "pixel_size=None, z_step=None, axes=None)",
    "topography.step_height": "(height, *, regions=None, labels=None, level='both', confidence=None, invert=False, "
    "min_confidence=0.5, z_step=None, axes=None)",
    "video.Footage": "(_studies, video)",
    "video.Stages": "(_studies, image, registered, fused)",
    "video.Still": "(_studies, image)",
    "video.lucky_image": "(frames, *, first=0, last=None, shapes=None, percent=10.0, channel=None, axes=None)",
    "video.remove_turbulence": "(frames, *, first=0, last=None, shapes=None, sigma=None, strength=1.0, "
    "selectivity=1.0, registration='flow', channel=None, gamma=None, axes=None)",
    "video.restore_frames": "(frames, *, first=0, last=None, shapes=None, window=17, sigma=None, strength=1.0, "
    "channel=None, gamma=None, axes=None)",
    "video.stabilize": "(frames, *, first=0, last=None, shapes=None, motion='rigid', along_z=True, "
    "channel=None, axes=None)",
    "video.super_resolve": "(frames, factor=2, *, first=0, last=None, shapes=None, motion='rigid', method='sparse', "
    "sigma=0.0, strength=1.0, channel=None, gamma=None, axes=None)",
}
PUBLIC = {
    f"{part}.{name}": getattr(getattr(bk, part), name) for part in bk.__all__ for name in getattr(bk, part).__all__
}
FUNCTIONS = [name for name, member in PUBLIC.items() if not inspect.isclass(member)]
EXAMPLES = [
    pytest.param(code, id=page.name, marks=[pytest.mark.window] if "napari.Viewer()" in code else [])
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
]


def test_the_public_surface():
    def plain(function):
        parameters = inspect.signature(function).parameters.values()
        return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))

    assert {name: plain(function) for name, function in PUBLIC.items()} == SIGNATURES


@pytest.mark.parametrize("code", EXAMPLES)
def test_the_manuals_examples_run(code, tmp_path, monkeypatch, request):
    if request.node.get_closest_marker("window"):
        request.getfixturevalue("qtbot")
    monkeypatch.chdir(tmp_path)
    exec(code, names := {})
    if "local_contrast" in names:
        chart = bk.simulate.chart().values
        deviation = ndimage.generic_filter(chart[40:80, :40].astype(float), np.std, 7, mode="nearest")
        assert np.corrcoef(names["local_contrast"](chart[40:80, :40]).ravel(), deviation.ravel())[0, 1] > 0.9999
    else:
        assert names["bk"] is bk


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = doctest.DocTestFinder(recurse=False, exclude_empty=False).find(PUBLIC[name], name, globs={})
    failures, tries = doctest.DocTestRunner().run(example)
    assert tries > 0
    assert failures == 0


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_says_what_it_takes_and_returns(name):
    function = PUBLIC[name]
    docstring = docstring_parser.parse(inspect.getdoc(function), docstring_parser.Style.NUMPYDOC)
    assert [entry.arg_name.lstrip("*") for entry in docstring.params] == list(inspect.signature(function).parameters)
    returned = inspect.signature(function).return_annotation
    assert returned not in (Any, "Any")
    assert returned is None or docstring.returns.type_name


def test_importing_is_light_and_computing_needs_no_viewer():
    script = """
import sys, napari_blurkit as bk
assert not {"numba", "cv2", "dask", "xarray"} & set(sys.modules)
bk.focus.fuse, bk.io.imread
assert not {"magicgui", "napari", "qtpy", "scipy.stats"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.skipif(sys.platform != "linux", reason="it would open a window and wait")
def test_the_demo(tmp_path, monkeypatch):
    for screen in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(screen, raising=False)
    subprocess.run([sys.executable, ROOT / "scripts/demo.py", tmp_path], check=True)
    before_after, fused = (bk.io.imread(tmp_path / name) for name in ("before-after.png", "fused.ome.tif"))
    assert (before_after[:, -512:].values == fused.values).all()
