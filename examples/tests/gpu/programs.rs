//! The two programs, run as a user runs them.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use tilebind_tests::{Fixture, Test, matrix, tests};
use xtask::drivers::Drivers;

use crate::common::{self, QUADRANTS, near, png, quadrants};

pub const DEMO: &str = env!("CARGO_BIN_EXE_demo");
pub const SHADOWS: &str = env!("CARGO_BIN_EXE_shadows");

pub fn tests() -> Vec<Test> {
    let mut all =
        tests![on [matrix::LAVAPIPE, matrix::SWIFTSHADER]; the_last_frame_is_the_whole_picture];
    all.extend(tests![on [matrix::LAVAPIPE];
        tiny_and_thin_pictures_fill_the_frame,
        a_refusal_is_one_line_and_comes_first,
        a_failed_write_leaves_the_old_file,
        shadows_turns_emulation_on_and_says_so,
    ]);
    all
}

/// A program on the fixture's driver, with no display, in `folder`.
pub fn command(fixture: &Fixture, program: &str, folder: &Path) -> Command {
    let mut command = Command::new(program);
    Drivers::find()
        .unwrap()
        .configure(&mut command, &[fixture.target.driver])
        .unwrap();
    command.current_dir(folder).env_remove("DISPLAY");
    command
}

/// All that a successful run printed.
#[track_caller]
fn succeed(command: &mut Command) -> String {
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    let text = String::from_utf8([stderr, stdout].concat()).unwrap();
    assert!(status.success(), "{text}");
    text
}

fn read_frame(path: &Path) -> ([u32; 2], Vec<u8>) {
    let mut reader = png::Decoder::new(std::io::Cursor::new(fs::read(path).unwrap()))
        .read_info()
        .unwrap();
    let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
    let info = reader.next_frame(&mut pixels).unwrap();
    ([info.width, info.height], pixels)
}

fn the_last_frame_is_the_whole_picture(fixture: &Fixture) {
    let folder = common::folder(&format!("whole-{}", fixture.target.name));
    let size = [3001, 375];
    fs::write(
        folder.join("a b.JPG"),
        png(size, &quadrants(size, QUADRANTS), |_| {}),
    )
    .unwrap();
    let said = succeed(command(fixture, DEMO, &folder).args(["--validate", "a b.JPG"]));
    for part in [
        "no display",
        "Frame 48 of 48",
        "Tiles mapped:",
        "Bind calls:",
        "for a dense texture",
    ] {
        assert!(said.contains(part), "{said}");
    }
    let (size, pixels) = read_frame(&folder.join("frame.png"));
    assert_eq!(size, [1024, 128]);
    let expected = quadrants(size, QUADRANTS);
    for (index, (got, expected)) in pixels.chunks(3).zip(expected.chunks(3)).enumerate() {
        let (x, y) = (index % 1024, index / 1024);
        let at_a_border = x.abs_diff(512) < 3 || y.abs_diff(64) < 3;
        assert!(
            at_a_border || near(got, expected, 1),
            "({x}, {y}) is {got:?}"
        );
    }
}

fn tiny_and_thin_pictures_fill_the_frame(fixture: &Fixture) {
    let folder = common::folder("thin");
    // The last is wider than any image of the device.
    for (size, frame) in [
        ([4, 1], [1024, 256]),
        ([1, 5000], [1, 1024]),
        ([40_000, 1], [1024, 1]),
    ] {
        let samples = quadrants(size, QUADRANTS);
        fs::write(folder.join("in.png"), png(size, &samples, |_| {})).unwrap();
        succeed(command(fixture, DEMO, &folder).args(["--headless", "--out", "out.png", "in.png"]));
        let (got, pixels) = read_frame(&folder.join("out.png"));
        assert_eq!(got, frame);
        assert!(
            near(&pixels[..3], &samples, 1)
                && near(
                    &pixels[pixels.len() - 3..],
                    &samples[samples.len() - 3..],
                    1
                ),
            "{size:?}"
        );
    }
}

fn a_refusal_is_one_line_and_comes_first(fixture: &Fixture) {
    let folder = common::folder("refusals");
    let picture = png([1, 1], &[1, 2, 3], |_| {});
    fs::write(folder.join("good.png"), &picture).unwrap();
    fs::write(folder.join("two\nlines.png"), &picture[..40]).unwrap();
    for (out, image, cause) in [
        ("good.png", "two\nlines.png", "truncated"),
        ("good.png", "missing.png", "No such file"),
        ("good.png", ".", "folder"),
        ("./good.png", "good.png", "the picture itself"),
        ("missing/out.png", "good.png", "cannot write"),
        (".", "good.png", "folder"),
    ] {
        let output = command(fixture, DEMO, &folder)
            .args(["--headless", "--out", out, image])
            .output()
            .unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1) && said.lines().count() == 1 && said.contains(cause),
            "{said}"
        );
    }
    assert_eq!(fs::read(folder.join("good.png")).unwrap(), picture);
    assert_eq!(fs::read_dir(folder).unwrap().count(), 2);
}

fn a_failed_write_leaves_the_old_file(_: &Fixture) {
    let folder = common::folder("failed-write");
    let path = folder.join("out.png");
    fs::write(&path, "old").unwrap();
    let output = tilebind_examples::output::Output::new(&path, None).unwrap();
    // The file that it writes first is now a folder, so the write fails.
    fs::create_dir(folder.join(format!(".tilebind-{}.tmp", std::process::id()))).unwrap();
    assert!(
        output
            .write(
                ash::vk::Extent2D {
                    width: 1,
                    height: 1
                },
                &[0; 4]
            )
            .is_err()
    );
    assert_eq!(fs::read(path).unwrap(), b"old");
}

fn shadows_turns_emulation_on_and_says_so(fixture: &Fixture) {
    let folder = common::folder("shadows");
    let said = succeed(command(fixture, SHADOWS, &folder).args([
        "--validate",
        "--headless",
        "--out",
        "town.png",
    ]));
    assert!(said.contains("the emulation layer is on"), "{said}");
    let (size, pixels) = read_frame(&folder.join("town.png"));
    assert_eq!(size, [1024, 640]);
    assert!(pixels.chunks(3).filter(|pixel| pixel[1] > 150).count() > pixels.len() / 20);
}
