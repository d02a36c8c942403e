//! Sizes, times, keywords and addresses, as people write them.
//!
//! Each is judged inside its visitor, because only there does the parser add the line to an error.

use std::fmt;
use std::marker::PhantomData;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use eci_engine::units::parse_size;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeOwned, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Hands any scalar, as text, to `parse`.
struct Scalar<T> {
    expected: &'static str,
    parse: fn(&str) -> Result<T, String>,
}

impl<T> Visitor<'_> for Scalar<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        (self.parse)(text.trim()).map_err(E::custom)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }
}

fn is_off(text: &str) -> bool {
    ["off", "no", "false", "none"]
        .iter()
        .any(|word| text.eq_ignore_ascii_case(word))
}

/// One of an enum's lower-case names, in any letter case.
pub fn keyword<'de, D: Deserializer<'de>, T: DeserializeOwned>(from: D) -> Result<T, D::Error> {
    struct Keyword<T>(PhantomData<T>);

    impl<T: DeserializeOwned> Visitor<'_> for Keyword<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a word")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            let word = text.trim().to_lowercase();
            let word = match word.replace(['-', '_', ' '], "").as_str() {
                "writeback" => "wb",
                "writethrough" => "wt",
                other if is_off(other) => "off",
                _ => &word,
            };
            T::deserialize(word.into_deserializer())
        }
    }

    from.deserialize_str(Keyword(PhantomData))
}

/// A boolean, also in the words of YAML 1.1.
pub fn switch<'de, D: Deserializer<'de>>(from: D) -> Result<bool, D::Error> {
    from.deserialize_any(Scalar {
        expected: "true or false",
        parse: |text| match text.to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            other if is_off(other) => Ok(false),
            _ => Err(format!("`{text}` is neither true nor false")),
        },
    })
}

/// A number, quoted or not.
pub fn number<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    from: D,
) -> Result<T, D::Error> {
    from.deserialize_any(Scalar {
        expected: "a number",
        parse: |text| {
            text.parse()
                .map_err(|error| format!("`{text}` will not do as a number here: {error}"))
        },
    })
}

pub fn some_number<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    number(from).map(Some)
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if is_off(text) {
            return Ok(Self(0));
        }
        parse_size(text).map(Self)
    }
}

/// Exact, in the largest unit that divides it.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (shift, unit) in [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")] {
            if self.0 != 0 && self.0.trailing_zeros() >= shift {
                return write!(f, "{}{unit}", self.0 >> shift);
            }
        }
        write!(f, "{}", self.0)
    }
}

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Scalar {
            expected: "a size such as 4096, 4KiB or 1G",
            parse: str::parse,
        })
    }
}

/// A length of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time(pub Duration);

impl Time {
    pub fn as_ms(self) -> u64 {
        self.0.as_millis().try_into().unwrap_or(u64::MAX)
    }

    pub fn as_us(self) -> u64 {
        self.0.as_micros().try_into().unwrap_or(u64::MAX)
    }
}

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // In lower case `10M` is minutes, as its writer meant, and not months.
        humantime::parse_duration(&text.to_lowercase())
            .map(Self)
            .map_err(|_| {
                format!(
                    "`{text}` is not a time: write a number and a unit, such as 500ms, 10s or 10m"
                )
            })
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&humantime::format_duration(self.0))
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Scalar {
            expected: "a time such as 500ms, 10s or 10m",
            parse: str::parse,
        })
    }
}

/// Where `/metrics` is served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Listen {
    /// The usual loopback port, if it is free.
    #[default]
    Usual,
    At(SocketAddr),
    Off,
}

impl Listen {
    const USUAL_PORT: u16 = 9469;

    pub fn address(self) -> Option<SocketAddr> {
        match self {
            Self::Usual => Some((Ipv4Addr::LOCALHOST, Self::USUAL_PORT).into()),
            Self::At(address) => Some(address),
            Self::Off => None,
        }
    }
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if is_off(text) {
            return Ok(Self::Off);
        }
        if let Ok(port) = text
            .strip_prefix("localhost:")
            .unwrap_or(text)
            .parse::<u16>()
        {
            return Ok(Self::At((Ipv4Addr::LOCALHOST, port).into()));
        }
        text.parse().map(Self::At).map_err(|_| {
            format!("`{text}` is not an address: write an IP address and a port, such as 127.0.0.1:9469, or off")
        })
    }
}

impl Serialize for Listen {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self.address() {
            Some(address) => to.collect_str(&address),
            None => to.serialize_str("off"),
        }
    }
}

impl<'de> Deserialize<'de> for Listen {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Scalar {
            expected: "an address such as 127.0.0.1:9469, or off",
            parse: str::parse,
        })
    }
}

/// How much wear the SSD may take.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Endurance {
    #[default]
    Off,
    Dwpd(f64),
    BytesPerDay(Size),
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Budget {
    #[serde(
        deserialize_with = "some_number",
        skip_serializing_if = "Option::is_none"
    )]
    dwpd: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes_per_day: Option<Size>,
}

impl Serialize for Endurance {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Off => to.serialize_str("off"),
            Self::Dwpd(dwpd) => Budget {
                dwpd: Some(dwpd),
                bytes_per_day: None,
            }
            .serialize(to),
            Self::BytesPerDay(size) => Budget {
                dwpd: None,
                bytes_per_day: Some(size),
            }
            .serialize(to),
        }
    }
}

impl<'de> Deserialize<'de> for Endurance {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Form;

        impl<'de> Visitor<'de> for Form {
            type Value = Endurance;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("{dwpd: 1.0}, {bytes_per_day: 200GiB} or off")
            }

            fn visit_bool<E: de::Error>(self, value: bool) -> Result<Endurance, E> {
                self.visit_str(&value.to_string())
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Endurance, E> {
                if is_off(text) {
                    return Ok(Endurance::Off);
                }
                Err(E::invalid_value(de::Unexpected::Str(text), &self))
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Endurance, A::Error> {
                let budget = Budget::deserialize(MapAccessDeserializer::new(map))?;
                match (budget.dwpd, budget.bytes_per_day) {
                    (Some(dwpd), None) => Ok(Endurance::Dwpd(dwpd)),
                    (None, Some(size)) => Ok(Endurance::BytesPerDay(size)),
                    _ => Err(de::Error::custom("give one of `dwpd` and `bytes_per_day`")),
                }
            }
        }

        from.deserialize_any(Form)
    }
}
