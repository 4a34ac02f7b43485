use std::io::{self, Write};

use anyhow::{Context, Result};
use object_store::{ObjectStoreExt, WriteMultipart};

use super::StoreLocation;

const SMALLEST_PART: u64 = 8 * 1024 * 1024;
/// S3 takes 10,000 parts. Aiming at half leaves room for a size that was guessed too low.
const PLANNED_PARTS: u64 = 5_000;

/// A file that appears, whole, when it is finished. Three parts at most are in memory.
pub struct Upload {
    file: StoreLocation,
    parts: Option<WriteMultipart>,
}

impl StoreLocation {
    pub fn upload(&self, expected_size: u64) -> Result<Upload> {
        let upload = self.runtime.block_on(self.store.put_multipart(&self.path));
        let upload = upload.with_context(|| format!("cannot write {self}"))?;
        let part_size = usize::try_from(SMALLEST_PART.max(expected_size / PLANNED_PARTS))?;
        let parts = WriteMultipart::new_with_chunk_size(upload, part_size);
        Ok(Upload { file: self.clone(), parts: Some(parts) })
    }
}

impl Upload {
    pub fn finish(mut self) -> Result<()> {
        let parts = self.parts.take().context("the upload has ended")?;
        let outcome = self.file.runtime.block_on(parts.finish());
        outcome.map(drop).with_context(|| format!("cannot write {}", self.file))
    }
}

impl Write for Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let parts = self.parts.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        self.file.runtime.block_on(async {
            parts.write(bytes);
            parts.wait_for_capacity(2).await
        })?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(parts) = self.parts.take() {
            // Parts left in a bucket are billed. If this fails too, the earlier error is reported.
            let _ = self.file.runtime.block_on(parts.abort());
        }
    }
}
