use std::path::{Path, PathBuf};

use tilebind_tests::{Fixture, Rig, Test, cases, matrix, tests};

use tilebind_tests::tiles::everywhere;

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("cases")
}

pub fn tests() -> Vec<Test> {
    let mut all = tests![a_wrong_expectation_fails, every_format_class_passes];
    all.extend(tests![on [matrix::LAVAPIPE]; files_parse_however_they_were_saved]);
    for path in cases::list(&folder()).unwrap() {
        let name = path.file_stem().unwrap().to_string_lossy().into_owned();
        let mut targets = everywhere();
        // This profile packs an image that is not whole tiles, and no case has packed mips.
        targets.retain(|target| {
            name != "ragged-edges"
                || !target
                    .emulation
                    .is_some_and(|profile| profile.contains("aligned-mips"))
        });
        let play = move |fixture: &Fixture| {
            cases::play(&Rig::new(fixture).device, &cases::read(&path).unwrap()).unwrap()
        };
        all.push(Test::new(format!("runtime::cases::{name}"), &targets, play));
    }
    all
}

fn ragged() -> String {
    std::fs::read_to_string(folder().join("ragged-edges.json")).unwrap()
}

fn a_wrong_expectation_fails(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    for (right, wrong, message) in [
        (
            r#"[5, "p", 5]"#,
            r#"[5, "p", 6]"#,
            r#"tile 5 does not read back as tile 6 of pool "p""#,
        ),
        (r#"[1, "p", 2], "#, "", "tile 1 does not read back as zeros"),
        (
            r#"[1, "p", 2]"#,
            r#"[0, "p", 0], [1, "p", 2]"#,
            "tile 0 does not read back",
        ),
        (r#""tiles": 6"#, r#""tiles": 7"#, "it has 6 tiles, not 7"),
        (
            "S_OK",
            "E_INVALIDARG",
            "calls[0] should give 0x80070057, but succeeds",
        ),
    ] {
        let case = cases::parse(ragged().replace(right, wrong).as_bytes()).unwrap();
        let error = cases::play(&rig.device, &case).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

fn every_format_class_passes(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    for (format, [width, height], [x, y, z]) in [
        ("R8_UNORM", [256, 256], [64, 32, 32]),
        ("R16_FLOAT", [256, 128], [32, 32, 32]),
        ("R8G8B8A8_UNORM_SRGB", [128, 128], [32, 32, 16]),
        ("R16G16B16A16_FLOAT", [128, 64], [32, 16, 16]),
        ("R32G32B32A32_FLOAT", [64, 64], [16, 16, 16]),
        ("BC1_UNORM", [512, 256], [128, 64, 16]),
        ("BC7_UNORM", [256, 256], [64, 64, 16]),
    ] {
        // Each is two tiles and a bit along every axis, and its far corner is mapped.
        let flat = format!(
            r#""kind": "texture2d", "width": {}, "height": {}, "layers": 3"#,
            2 * width + 8,
            2 * height + 4
        );
        let volume = format!(
            r#""kind": "texture3d", "width": {}, "height": {}, "depth": {}"#,
            2 * x + 8,
            2 * y + 4,
            2 * z + 3
        );
        for (resource, corner) in [(flat, "[1, 1, 0, 1]"), (volume, "[1, 1, 1, 0]")] {
            let mapped: Vec<_> = [13, 14, 16, 17, 22, 23, 25, 26]
                .iter()
                .zip(1..)
                .map(|(tile, to)| format!(r#"[{tile}, "p", {to}]"#))
                .collect();
            let case = format!(
                r#"{{"pools": {{"p": 9}}, "resources": {{"a": {{{resource}, "format": "{format}", "mips": 1}}}},
                "calls": [{{"call": "UpdateTileMappings", "resource": "a", "num_regions": 1, "coords": [{corner}],
                "sizes": [{{"tiles": 8, "box": [2, 2, 2]}}], "pool": "p", "num_ranges": 1, "pool_offsets": [1], "flags": 0, "result": "S_OK"}}],
                "expect": {{"a": {{"tiles": 27, "mapped": [{}]}}}}}}"#,
                mapped.join(", ")
            );
            let played = cases::play(&rig.device, &cases::parse(case.as_bytes()).unwrap());
            played.unwrap_or_else(|error| panic!("{format}, {resource}: {error}"));
        }
    }
}

fn files_parse_however_they_were_saved(_: &Fixture) {
    let parsed = |bytes: &[u8]| cases::parse(bytes).map(|case| format!("{case:?}"));
    let clean = parsed(ragged().as_bytes()).unwrap();
    let windows = format!("\u{FEFF} {} \r\n", ragged().replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    for bytes in [
        windows.clone().into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(&ragged(), u16::to_le_bytes),
    ] {
        assert_eq!(parsed(&bytes).unwrap(), clean);
    }
    assert!(
        parsed(b"{\"about\": \"caf\xE9\"}")
            .unwrap_err()
            .contains("not UTF-8")
    );
    assert!(
        parsed(&ragged().as_bytes()[..200])
            .unwrap_err()
            .contains("line")
    );
}
