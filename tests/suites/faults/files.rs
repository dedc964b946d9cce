use tilebind_tests::random::Rng;
use tilebind_tests::{Fixture, Rig, Test, cases, matrix, tests};

pub fn tests() -> Vec<Test> {
    tests![on [matrix::LAVAPIPE]; mangled_case_files_fail_with_a_message]
}

fn mangled_case_files_fail_with_a_message(fixture: &Fixture) {
    let (rig, rng) = (Rig::new(fixture), &mut Rng(3));
    let clean = include_bytes!("../../cases/grow-from-empty.json");
    let mut played = 0;
    for _ in 0..3000 {
        let mut bytes = clean.to_vec();
        let at = if rng.one_in(20) {
            0
        } else {
            rng.below(bytes.len() as u32) as usize
        };
        let scraps: [&[u8]; 9] = [
            b"",
            b"0",
            b"4294967295",
            b"-1",
            b"null",
            b"\"",
            b"\xFF\xFE",
            b"\0",
            b"[[[[",
        ];
        bytes.splice(
            at..bytes.len().min(at + rng.below(3) as usize),
            rng.pick(&scraps).iter().copied(),
        );
        match cases::parse(&bytes) {
            Ok(case) if played < 60 => {
                played += 1;
                assert!(
                    cases::play(&rig.device, &case)
                        .err()
                        .is_none_or(|error| error.to_string().len() > 10)
                );
            }
            Ok(_) => {}
            Err(error) => assert!(error.contains("line") || error.contains("UTF-"), "{error}"),
        }
    }
    assert_eq!(played, 60);
}
