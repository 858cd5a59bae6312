import imagecodecs
from PIL import Image
from PIL.ExifTags import Base


def test_a_command_and_a_batch_keep_the_profile_and_the_camera(blurkit, scene, tmp_path):
    profile = imagecodecs.cms_profile("adobergb")
    exif = Image.Exif()
    exif[Base.Model] = "Some camera"
    (bracket := tmp_path / "in/ant").mkdir(parents=True)
    for n, frame in enumerate(scene("tissue").stack.values[:3, :64, :64]):
        Image.fromarray(frame).save(bracket / f"{n}.jpg", icc_profile=profile, exif=exif)

    assert blurkit("batch", "fuse", tmp_path / "in", tmp_path / "out", "--suffix", "jpg") == 0
    assert blurkit("unsharp", tmp_path / "out/ant.jpg", tmp_path / "sharp.jpg") == 0
    with Image.open(tmp_path / "sharp.jpg") as picture:
        assert (picture.info["icc_profile"], picture.getexif()[Base.Model]) == (profile, "Some camera")
