//! The viewer in a real window, with real input events, under both validation layers.

use std::fs;

use tilebind_tests::{Fixture, Test, matrix, tests};

use crate::common::{self, QUADRANTS, near, png, quadrants};
use crate::desktop::{Desktop, Screenshot};
use crate::programs::{DEMO, SHADOWS, command};

pub fn tests() -> Vec<Test> {
    tests![on [matrix::LAVAPIPE]; the_demo_follows_its_user, the_shadow_map_opens_in_the_same_shell]
}

/// Whether the quadrants meet at this pixel.
fn meet_at(shot: &Screenshot, parts: [[u8; 3]; 4], x: u32, y: u32) -> bool {
    let around = [
        (x - 3, y - 3),
        (x + 3, y - 3),
        (x - 3, y + 3),
        (x + 3, y + 3),
    ];
    around
        .into_iter()
        .zip(parts)
        .all(|((x, y), part)| near(shot.at(x, y), &part, 1))
}

/// The number of pixels below the panel that have a colour.
fn count(shot: &Screenshot, is: fn(&[u8]) -> bool) -> usize {
    shot.rgb
        .chunks(3)
        .skip(shot.size[0] as usize * 200)
        .filter(|pixel| is(pixel))
        .count()
}

fn the_demo_follows_its_user(fixture: &Fixture) {
    let folder = common::folder("window-demo");
    let (size, reversed) = ([2048, 1280], [3, 2, 1, 0].map(|part| QUADRANTS[part]));
    fs::write(
        folder.join("first.png"),
        png(size, &quadrants(size, QUADRANTS), |_| {}),
    )
    .unwrap();
    fs::write(
        folder.join("the second.png"),
        png(size, &quadrants(size, reversed), |_| {}),
    )
    .unwrap();
    fs::write(folder.join("notes.png"), "no picture").unwrap();
    let mut desktop = Desktop::start(
        command(fixture, DEMO, &folder).args(["--validate", "first.png"]),
        &folder,
    );

    let opened = desktop.shows("opened", |shot| meet_at(shot, QUADRANTS, 512, 320));
    assert!(
        (8..80).any(|x| opened.at(x, 14) != opened.at(2, 2)),
        "the panel has no text"
    );
    desktop.drag([400, 300], [600, 350]);
    desktop.shows("dragged", |shot| meet_at(shot, QUADRANTS, 712, 370));
    // winit counts both the press and the release of a wheel button, so these are four notches.
    // They magnify by 2.44, and what is under the cursor stays there.
    desktop.scroll_up([812, 330], 2);
    desktop.shows("zoomed", |shot| meet_at(shot, QUADRANTS, 568, 428));

    let is_shared = |pixel: &[u8]| near(pixel, &[175, 100, 240], 22);
    desktop.press('o');
    desktop.shows("overlay", |shot| count(shot, is_shared) > 3000);
    desktop.press('o');
    desktop.shows("no-overlay", |shot| count(shot, is_shared) == 0);

    desktop.drop_file(&folder.join("notes.png"));
    desktop.until("the refusal", |desktop| {
        desktop.log().contains("not a PNG or a JPEG").then_some(())
    });
    desktop.shows("refused", |shot| meet_at(shot, QUADRANTS, 568, 428));
    desktop.drop_file(&folder.join("the second.png"));
    desktop.shows("dropped", |shot| meet_at(shot, reversed, 512, 320));

    desktop.minimise(true);
    desktop.resize([1, 1]);
    desktop.resize([1200, 500]);
    desktop.minimise(false);
    desktop.shows("restored", |shot| meet_at(shot, reversed, 600, 250));

    // The rest happens while tiles stream in.
    desktop.press('f');
    desktop.shows("flying", |shot| !meet_at(shot, reversed, 600, 250));
    desktop.resize([700, 700]);
    assert!(desktop.close().contains("Bind calls:"));
}

fn the_shadow_map_opens_in_the_same_shell(fixture: &Fixture) {
    let folder = common::folder("window-shadows");
    let mut desktop = Desktop::start(
        command(fixture, SHADOWS, &folder).arg("--validate"),
        &folder,
    );
    let is_shade = |pixel: &[u8]| near(pixel, &[70, 83, 92], 4);
    let is_resident = |pixel: &[u8]| pixel[0] < 90 && pixel[1] > 190;
    let is_remapped = |pixel: &[u8]| pixel[0] > 240 && pixel[1] > 200 && pixel[2] < 90;
    desktop.shows("opened", |shot| {
        count(shot, is_shade) > 10_000 && count(shot, is_resident) == 0
    });

    desktop.resize([640, 480]);
    desktop.drag([300, 300], [301, 300]);
    desktop.press('o');
    let settled = desktop.shows("overlay", |shot| {
        shot.size == [640, 480] && count(shot, is_resident) > 1000 && count(shot, is_remapped) == 0
    });
    desktop.drag([620, 460], [20, 220]);
    desktop.shows("dragged", |shot| {
        shot.size == settled.size && (0..640).any(|x| shot.at(x, 400) != settled.at(x, 400))
    });
    desktop.press('f');
    desktop.shows("flying", |shot| count(shot, is_remapped) > 100);
    desktop.minimise(true);
    desktop.minimise(false);
    desktop.scroll_up([300, 300], 2);
    assert!(desktop.close().contains("scrolls"));
}
