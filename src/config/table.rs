//! Declares a table of the config once. Its struct, the keys that it accepts, how each is read and
//! what `hookhop check` prints all follow from that.

use serde_json::Value;

/// Keys and their values, with defaults filled in and secrets masked.
pub type ShownKeys = Vec<(&'static str, Value)>;

/// Each entry is `FIELD: TYPE = READ;`, where `READ` gets the table and the field's name, which is
/// its key. A field that is read from other keys lists them: `FIELD [KEY, KEY]`. `=> SHOW` gives the
/// value to print, where that is not the field as JSON, or for a list of keys an object of them.
macro_rules! table {
    ($(#[$meta:meta])* pub struct $name:ident {
        $($(#[$doc:meta])* $field:ident $([$($key:ident),*])?: $type:ty = $read:expr $(=> $show:expr)?;)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug)]
        pub struct $name {
            $($(#[$doc])* pub $field: $type,)*
        }

        impl $name {
            pub(super) fn keys() -> Vec<&'static str> {
                [$(table!(@keys $field $([$($key),*])?)),*].concat()
            }

            pub(super) fn read(table: Section<'_>) -> Result<Self, Problem> {
                let table = table.expecting(&Self::keys())?;
                Ok(Self { $($field: table.read(stringify!($field), $read)?,)* })
            }

            pub fn shown(&self) -> $crate::config::table::ShownKeys {
                let mut shown = Vec::new();
                $(
                    let value = table!(@show &self.$field, $type $(, $show)?);
                    table!(@add shown, value, $field $([$($key),*])?);
                )*
                shown
            }
        }
    };
    (@keys $field:ident) => { vec![stringify!($field)] };
    (@keys $field:ident [$($key:ident),*]) => { vec![$(stringify!($key)),*] };
    (@show $value:expr, $type:ty) => { serde_json::to_value($value).unwrap_or_default() };
    (@show $value:expr, $type:ty, $show:expr) => { ($show as fn(&$type) -> serde_json::Value)($value) };
    (@add $shown:ident, $value:ident, $field:ident) => { $shown.push((stringify!($field), $value)) };
    (@add $shown:ident, $value:ident, $field:ident [$($key:ident),*]) => {
        $shown.extend([$(stringify!($key)),*].map(|key: &str| (key, $value[key].clone())))
    };
}
pub(super) use table;
