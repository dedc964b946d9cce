//! A layer's settings. As in the Khronos layers, the environment wins over
//! `vk_layer_settings.txt`, and that over `VK_EXT_layer_settings`.
//!
//! The setting `seed` of `VK_LAYER_TILEBIND_emulation` is the variable
//! `VK_TILEBIND_EMULATION_SEED` and the line `tilebind_emulation.seed = 7`.

use std::collections::HashMap;
use std::ffi::{c_char, c_void};
use std::io::Read;
use std::path::{Path, PathBuf};

use ash::vk::{self, LayerSettingTypeEXT as Type};

use super::ffi::{array, links, text};

const FILE_NAME: &str = "vk_layer_settings.txt";
const MAX_FILE_BYTES: u64 = 1 << 20;

/// A setting that a layer declares.
pub struct Setting {
    pub name: &'static str,
    /// Whether it takes several values.
    pub list: bool,
}

struct Value {
    text: String,
    /// Where it was set, for messages.
    origin: String,
}

/// The values found for one layer, and what was wrong with them.
pub struct Settings {
    declared: &'static [Setting],
    values: HashMap<&'static str, Value>,
    problems: Vec<String>,
}

impl Settings {
    fn new(declared: &'static [Setting]) -> Self {
        Self {
            declared,
            values: HashMap::new(),
            problems: Vec::new(),
        }
    }

    /// # Safety
    /// `next` is the chain of a valid `VkInstanceCreateInfo`.
    pub(super) unsafe fn gather(
        layer: &str,
        declared: &'static [Setting],
        next: *const c_void,
    ) -> Self {
        let mut settings = Self::new(declared);
        let short = layer.trim_start_matches("VK_LAYER_");
        // SAFETY: the caller's promise.
        unsafe { settings.read_chain(layer, next) };
        if let Some(path) = find_file() {
            match read_file(&path).and_then(|bytes| decode(&bytes)) {
                Ok(text) => settings.read_text(&short.to_lowercase(), &text, &path),
                Err(cause) => settings.problems.push(format!("{path:?}: {cause}")),
            }
        }
        let prefix = format!("VK_{}_", short.to_uppercase());
        for (variable, value) in std::env::vars_os() {
            let variable = variable.to_string_lossy();
            if let Some(name) = variable.strip_prefix(&prefix)
                && !value.is_empty()
            {
                let origin = variable.escape_debug().to_string();
                settings.set(name, &value.to_string_lossy(), origin);
            }
        }
        settings
    }

    fn set(&mut self, name: &str, text: &str, origin: String) {
        let mut declared = self.declared.iter();
        match declared.find(|setting| setting.name.eq_ignore_ascii_case(name)) {
            Some(setting) => {
                let text = text.trim().to_owned();
                self.values.insert(setting.name, Value { text, origin });
            }
            None => {
                let known: Vec<_> = self.declared.iter().map(|setting| setting.name).collect();
                let known = known.join(", ");
                self.problems.push(format!(
                    "{origin}: there is no setting {name:?}; the settings are {known}"
                ));
            }
        }
    }

    /// # Safety
    /// As [`Self::gather`].
    unsafe fn read_chain(&mut self, layer: &str, next: *const c_void) {
        // SAFETY: the chain is valid, and each tag names its type.
        unsafe {
            let infos = links(next)
                .filter(|link| link.0 == vk::StructureType::LAYER_SETTINGS_CREATE_INFO_EXT)
                .map(|link| &*link.1.cast::<vk::LayerSettingsCreateInfoEXT<'_>>());
            for setting in infos.flat_map(|info| array(info.p_settings, info.setting_count)) {
                if text(setting.p_layer_name) == layer {
                    let name = text(setting.p_setting_name);
                    // Some bindings give a count in bytes, so read no more than is needed.
                    let list = self.declared.iter().any(|s| s.list && s.name == name);
                    let count = setting.value_count.min(if list { u32::MAX } else { 1 });
                    let values = values_as_text(setting, count).join(",");
                    self.set(&name, &values, "VK_EXT_layer_settings".into());
                }
            }
        }
    }

    fn read_text(&mut self, prefix: &str, text: &str, path: &Path) {
        let text = text.replace("\r\n", "\n");
        for (index, line) in text.split(['\n', '\r']).enumerate() {
            let line = line.split('#').next().unwrap_or_default();
            let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
            let Some((layer, rest)) = line.split_once('.') else {
                continue;
            };
            if layer.trim().eq_ignore_ascii_case(prefix) {
                let origin = format!("{path:?}, line {}", index + 1);
                match rest.split_once('=') {
                    Some((name, value)) => self.set(name.trim(), value, origin),
                    None => self.problems.push(format!("{origin}: {line:?} has no '='")),
                }
            }
        }
    }

    /// A setting's text, unless it is empty.
    pub fn text(&self, name: &str) -> Option<&str> {
        let text = self.values.get(name)?.text.as_str();
        (!text.is_empty()).then_some(text)
    }

    /// A setting's values, which commas or blanks separate.
    pub fn list(&self, name: &str) -> Vec<String> {
        let separator = |c: char| c == ',' || c.is_whitespace();
        let values = self.text(name).unwrap_or_default().split(separator);
        values.filter(|v| !v.is_empty()).map(Into::into).collect()
    }

    /// A setting that is true or false. Any other value is reported.
    pub fn flag(&mut self, name: &str) -> Option<bool> {
        self.parse(name, "true or false", |text| match &*text.to_lowercase() {
            "true" | "1" | "on" | "yes" => Some(true),
            "false" | "0" | "off" | "no" => Some(false),
            _ => None,
        })
    }

    /// A setting that is a whole number. Any other value is reported.
    pub fn number(&mut self, name: &str) -> Option<u64> {
        self.parse(name, "a whole number from 0", |text| text.parse().ok())
    }

    fn parse<T>(&mut self, name: &str, expected: &str, f: fn(&str) -> Option<T>) -> Option<T> {
        let text = self.text(name)?.to_owned();
        let value = f(&text);
        if value.is_none() {
            self.reject(name, &text, expected);
        }
        value
    }

    /// Reports a value that the setting cannot take.
    pub fn reject(&mut self, name: &str, value: &str, expected: &str) {
        let origin = self.values.get(name).map_or("", |value| &value.origin);
        self.problems.push(format!(
            "{origin}: the setting {name} cannot be {value:?}; it takes {expected}"
        ));
    }

    /// Reports any other problem with the settings.
    pub fn complain(&mut self, problem: String) {
        self.problems.push(problem);
    }

    pub(super) fn into_problems(self) -> Vec<String> {
        self.problems
    }
}

/// # Safety
/// `setting` has at least `count` values of the type that it names.
unsafe fn values_as_text(setting: &vk::LayerSettingEXT<'_>, count: u32) -> Vec<String> {
    macro_rules! each {
        ($type:ty, $show:expr) => {{
            let values = setting.p_values.cast::<$type>();
            let count = if values.is_null() { 0 } else { count as usize };
            // SAFETY: the caller's promise. Values passed as bytes may be unaligned.
            let value = |index| unsafe { $show(values.add(index).read_unaligned()) };
            (0..count).map(value).collect()
        }};
    }
    fn show(value: impl ToString) -> String {
        value.to_string()
    }
    match setting.ty {
        Type::BOOL32 | Type::UINT32 => each!(u32, show),
        Type::INT32 => each!(i32, show),
        Type::INT64 => each!(i64, show),
        Type::UINT64 => each!(u64, show),
        Type::FLOAT32 => each!(f32, show),
        Type::FLOAT64 => each!(f64, show),
        Type::STRING => each!(*const c_char, text),
        other => vec![format!("a value of type {other:?}")],
    }
}

/// The file that `VK_LAYER_SETTINGS_PATH` names, the working directory's, or vkconfig's.
fn find_file() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let variable = |name| variable(name).map(PathBuf::from);
    if let Some(path) = variable("VK_LAYER_SETTINGS_PATH") {
        if !path.is_dir() {
            return Some(path);
        }
        return Some(path.join(FILE_NAME)).filter(|path| path.exists());
    }
    let data = variable("XDG_DATA_HOME").or_else(|| Some(variable("HOME")?.join(".local/share")));
    let vkconfig = data.map(|data| data.join("vulkan/settings.d").join(FILE_NAME));
    let mut places = std::iter::once(PathBuf::from(FILE_NAME)).chain(vkconfig);
    places.find(|path| path.is_file())
}

fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot be read: {error}"))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("is over the limit of {MAX_FILE_BYTES} bytes"));
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.chunks_exact(2).map(|b| unit([b[0], b[1]])).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    };
    if text.contains('\0') {
        return Err("is not text in UTF-8 or UTF-16".into());
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DECLARED: &[Setting] = &[
        Setting {
            name: "force",
            list: false,
        },
        Setting {
            name: "profile",
            list: true,
        },
    ];

    fn parse(bytes: &[u8]) -> Settings {
        let mut settings = Settings::new(DECLARED);
        settings.read_text("tilebind_x", &decode(bytes).unwrap(), Path::new("f"));
        settings
    }

    #[test]
    fn faults_of_encoding_do_not_change_a_settings_file() {
        let clean = "tilebind_x.force = true # why\nother.force = 3\ntilebind_x.profile = a, b\n";
        let marked = format!("\u{feff}{}", clean.replace('\n', " \t\r\n\u{a0}"));
        let wide =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        for bytes in [
            clean.as_bytes().to_vec(),
            clean.replace('\n', "\r").into_bytes(),
            marked.as_bytes().to_vec(),
            wide(&marked, u16::to_le_bytes),
            wide(&marked, u16::to_be_bytes),
            wide(clean, u16::to_le_bytes),
        ] {
            let mut settings = parse(&bytes);
            assert_eq!(settings.flag("force"), Some(true));
            assert_eq!(settings.list("profile"), ["a", "b"]);
            assert_eq!(settings.into_problems(), [""; 0]);
        }
        assert!(decode(b"\xff\xfe\0\0t\0\0\0").is_err());
    }

    #[test]
    fn faults_of_random_kinds_in_a_settings_file_give_values_or_messages() {
        let pieces: Vec<&[u8]> = b"tilebind_x.|force|profile|=|=|true|, |#|.|\n|\n|\r| |%s|\x1b|\0|\
            \xff\xfe|\xfe\xff|\xef\xbb\xbf|\xc2|\xc2\xa0|\xd8|\ntilebind_x.force=|99999999999999999999"
            .split(|&byte| byte == b'|')
            .collect();
        let (mut random, mut outcomes) = (crate::loader::util::random(8), [0; 3]);
        for _ in 0..20_000 {
            let bytes = Vec::from_iter((0..random(16)).map(|_| pieces[random(pieces.len())]));
            let Ok(text) = decode(&bytes.concat()) else {
                outcomes[0] += 1;
                continue;
            };
            // Whatever comes before it, a good line counts.
            let good = format!("{text}\ntilebind_x.profile = a b");
            let mut settings = Settings::new(DECLARED);
            settings.read_text("tilebind_x", &good, Path::new("f"));
            assert_eq!(settings.list("profile"), ["a", "b"]);
            let (given, flag) = (settings.text("force").is_some(), settings.flag("force"));
            let problems = settings.into_problems();
            assert!(!given || flag.is_some() || !problems.is_empty());
            for problem in &problems {
                assert!(problem.contains(", line ") && !problem.contains(char::is_control));
            }
            outcomes[1] += usize::from(flag.is_some());
            outcomes[2] += problems.len();
        }
        assert!(outcomes.iter().all(|&count| count > 10), "{outcomes:?}");
    }

    #[test]
    fn unknown_settings_and_values_are_named() {
        let mut settings =
            parse(b"tilebind_x.froce = 1\ntilebind_x.force = ja\ntilebind_x.profile");
        assert_eq!(settings.flag("force"), None);
        let problems = settings.into_problems();
        assert!(problems[0].contains("line 1") && problems[0].contains("\"froce\""));
        assert!(problems[1].contains("line 3") && problems[1].contains("no '='"));
        assert!(problems[2].contains("line 2") && problems[2].contains("\"ja\""));
    }
}
