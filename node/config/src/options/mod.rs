//! The option table, in three parts: options that take effect, that cannot matter, and that are refused.

use super::kinds::OptionKind;

/// A row: `/// description`, then `field: type = "name" | "alias", "default", kind, FLAGS;`.
macro_rules! effective_options {
    ($($section:literal {$(
        #[doc = $description:literal]
        $field:ident: $type:ty = $name:literal $(| $alias:literal)*, $default:literal, $kind:expr $(, $flag:ident)*;
    )*})*) => {
        #[derive(Clone, Debug, PartialEq)]
        pub struct Config {
            $($(#[doc = $description] pub $field: $type,)*)*
            pub directives: Directives,
            pub(crate) read_back: ReadBack,
        }

        impl Config {
            pub(crate) fn blank() -> Self {
                Self {
                    $($($field: Default::default(),)*)*
                    directives: Directives::default(),
                    read_back: ReadBack::new(),
                }
            }
        }

        pub(super) static OPTIONS: &[OptionSpec] = &[$($(OptionSpec {
            name: $name,
            aliases: &[$($alias),*],
            default: $default,
            section: $section,
            description: $description.trim_ascii(),
            flags: OptionFlags::empty()$(.union(OptionFlags::$flag))*,
            support: Support::Effective,
            storage: Storage::Field {
                parse: |config, text| OptionKind::<$type>::parse(&$kind, &mut config.$field, text),
                print: |config| OptionKind::<$type>::print(&$kind, &config.$field),
            },
        },)*)*];
    };
}

/// Rows without a field, grouped under the reason that they have none.
macro_rules! fieldless_options {
    ($support:ident: $($reason:literal {$(
        $name:literal $(| $alias:literal)*: $type:ty = $default:literal, $kind:expr $(, $flag:ident)*;
    )*})*) => {
        pub(super) static OPTIONS: &[OptionSpec] = &[$($(OptionSpec {
            name: $name,
            aliases: &[$($alias),*],
            default: $default,
            section: "",
            description: $reason,
            flags: OptionFlags::empty()$(.union(OptionFlags::$flag))*,
            support: Support::$support,
            storage: Storage::Text { canonical: |text| super::canonical::<$type>($kind, text) },
        },)*)*];
    };
}

mod effective;
mod inert;
mod refused;

pub use effective::Config;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct OptionFlags: u8 {
        /// A running node cannot change it.
        const RESTART = 1 << 0;
        /// Its value stays out of logs and errors.
        const SECRET = 1 << 1;
        /// `CONFIG SET` needs `enable-protected-configs`.
        const PROTECTED = 1 << 2;
        /// Its value is several words.
        const WORDS = 1 << 3;
        /// `CONFIG GET` shows it only when asked by its exact name.
        const HIDDEN = 1 << 4;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Support {
    Effective,
    /// It tunes something that this server does not have, so it is only read back.
    Inert,
    /// It would matter, and only its default is implemented.
    Refused,
}

pub struct OptionSpec {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub default: &'static str,
    pub section: &'static str,
    pub description: &'static str,
    pub flags: OptionFlags,
    pub support: Support,
    storage: Storage,
}

enum Storage {
    Field { parse: fn(&mut Config, &[u8]) -> Result<(), String>, print: fn(&Config) -> Vec<u8> },
    Text { canonical: fn(&[u8]) -> Result<Vec<u8>, String> },
}

fn canonical<T: Default>(kind: impl OptionKind<T>, text: &[u8]) -> Result<Vec<u8>, String> {
    let mut value = T::default();
    kind.parse(&mut value, text)?;
    Ok(kind.print(&value))
}

impl OptionSpec {
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }

    pub fn get(&self, config: &Config) -> Vec<u8> {
        match self.storage {
            Storage::Field { print, .. } => print(config),
            Storage::Text { .. } => {
                config.read_back.get(self.name).cloned().unwrap_or_else(|| self.default.into())
            }
        }
    }

    pub fn set(&self, config: &mut Config, text: &[u8]) -> Result<(), String> {
        let value = match self.storage {
            Storage::Field { parse, .. } => return parse(config, text),
            Storage::Text { canonical } => canonical(text)?,
        };
        if value == self.default.as_bytes() {
            config.read_back.remove(self.name);
        } else if self.support == Support::Refused {
            return Err(format!("only '{}' is supported. {}", self.default, self.description));
        } else {
            config.read_back.insert(self.name, value);
        }
        Ok(())
    }
}

pub fn all_options() -> impl Iterator<Item = &'static OptionSpec> {
    effective::OPTIONS.iter().chain(inert::OPTIONS).chain(refused::OPTIONS)
}

/// Finds an option by its name or an alias, in any case.
pub fn find_option(name: &[u8]) -> Option<&'static OptionSpec> {
    all_options().find(|option| option.names().any(|own| own.as_bytes().eq_ignore_ascii_case(name)))
}
