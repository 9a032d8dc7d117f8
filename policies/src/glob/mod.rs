//! Patterns in which `*` stands for any run of characters, `/` included.

#[cfg(test)]
mod tests;

/// A pattern for a whole string. Every character but `*` stands for itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Glob(Box<str>);

impl Glob {
    pub fn new(pattern: &str) -> Self {
        Self(pattern.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Takes linear time: the leftmost place for each literal part is always the best, so nothing is retried.
    pub fn matches(&self, text: &str) -> bool {
        let Some((prefix, rest)) = self.0.split_once('*') else {
            return *self.0 == *text;
        };
        let (middle, suffix) = rest.rsplit_once('*').unwrap_or(("", rest));
        text.strip_prefix(prefix)
            .and_then(|text| text.strip_suffix(suffix))
            .and_then(|text| middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1)))
            .is_some()
    }
}
