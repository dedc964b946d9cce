//! Writes a frame as a PNG, whole or not at all.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ash::vk;

/// A place that a frame can be written to.
pub struct Output {
    named: PathBuf,
    /// Where symbolic links lead.
    real: PathBuf,
}

impl Output {
    /// Refuses a `path` that cannot be written, or that is the picture `input`.
    pub fn new(path: &Path, input: Option<&Path>) -> Result<Self> {
        let real = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let output = Self {
            named: path.to_owned(),
            real,
        };
        output.check(input).with_context(|| output.failure())?;
        Ok(output)
    }

    fn check(&self, input: Option<&Path>) -> Result<()> {
        let ends_in_separator = self
            .named
            .to_string_lossy()
            .ends_with(std::path::is_separator);
        ensure!(
            !self.real.is_dir() && !ends_in_separator,
            "it names a folder"
        );
        let input = input.and_then(|input| fs::canonicalize(input).ok());
        ensure!(
            input.as_ref() != Some(&self.real),
            "it is the picture itself"
        );
        if self.real.is_file() {
            // A rename would replace a file that its owner has made read-only.
            File::options().append(true).open(&self.real)?;
        }
        if !self.is_stream() {
            File::create_new(self.temporary())?;
            fs::remove_file(self.temporary())?;
        }
        Ok(())
    }

    /// The path as it was given.
    pub fn path(&self) -> &Path {
        &self.named
    }

    /// Whether it is a pipe or a device, which cannot be replaced.
    pub fn is_stream(&self) -> bool {
        self.real.exists() && !self.real.is_file()
    }

    fn failure(&self) -> String {
        format!("cannot write {:?}", self.named)
    }

    fn temporary(&self) -> PathBuf {
        self.real
            .with_file_name(format!(".tilebind-{}.tmp", std::process::id()))
    }

    /// Writes opaque RGBA `pixels`. If that fails, a file that was there stays as it was.
    pub fn write(&self, extent: vk::Extent2D, pixels: &[u8]) -> Result<()> {
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, extent.width, extent.height);
        encoder.set_color(png::ColorType::Rgb);
        encoder.set_source_srgb(png::SrgbRenderingIntent::Perceptual);
        encoder.set_compression(png::Compression::Fast);
        let rgb: Vec<u8> = pixels
            .chunks_exact(4)
            .flat_map(|pixel| [pixel[0], pixel[1], pixel[2]])
            .collect();
        let mut writer = encoder.write_header()?;
        writer.write_image_data(&rgb)?;
        writer.finish()?;

        let written = if self.is_stream() {
            fs::write(&self.real, bytes)
        } else {
            self.replace(&bytes)
                .inspect_err(|_| drop(fs::remove_file(self.temporary())))
        };
        written.with_context(|| self.failure())
    }

    fn replace(&self, bytes: &[u8]) -> io::Result<()> {
        let mut file = File::create_new(self.temporary())?;
        if let Ok(old) = fs::metadata(&self.real) {
            file.set_permissions(old.permissions())?;
        }
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(self.temporary(), &self.real)
    }
}
