//! The errors that the switch sends, by the specification's names.

/// A type and a code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Error(pub(crate) u16, pub(crate) u16);

pub(crate) type Result<T = (), E = Error> = std::result::Result<T, E>;

pub(crate) fn require(condition: bool, otherwise: Error) -> Result {
    if condition { Ok(()) } else { Err(otherwise) }
}

macro_rules! errors {
    ($($module:ident = $kind:literal { $($name:ident = $code:literal),* })*) => {$(
        pub(crate) mod $module {
            $(pub(crate) const $name: super::Error = super::Error($kind, $code);)*
        }
    )*};
}

errors! {
    hello = 0 { INCOMPATIBLE = 0 }
    request = 1 {
        BAD_VERSION = 0, BAD_TYPE = 1, BAD_MULTIPART = 2, BAD_EXPERIMENTER = 3, BAD_LEN = 6,
        BUFFER_UNKNOWN = 8, BAD_TABLE_ID = 9, IS_SLAVE = 10, BAD_PORT = 11, BAD_PACKET = 12,
        MULTIPART_BUFFER_OVERFLOW = 13
    }
    action = 2 {
        BAD_TYPE = 0, BAD_LEN = 1, BAD_EXPERIMENTER = 2, BAD_OUT_PORT = 4, BAD_ARGUMENT = 5,
        TOO_MANY = 7, BAD_QUEUE = 8, BAD_OUT_GROUP = 9, MATCH_INCONSISTENT = 10,
        BAD_SET_TYPE = 13, BAD_SET_LEN = 14, BAD_SET_ARGUMENT = 15
    }
    instruction = 3 {
        UNKNOWN_INST = 0, UNSUP_INST = 1, BAD_TABLE_ID = 2, BAD_EXPERIMENTER = 5, BAD_LEN = 7
    }
    matching = 4 {
        BAD_TYPE = 0, BAD_LEN = 1, BAD_WILDCARDS = 5, BAD_FIELD = 6, BAD_VALUE = 7, BAD_MASK = 8,
        BAD_PREREQ = 9, DUP_FIELD = 10
    }
    flow = 5 {
        TABLE_FULL = 1, BAD_TABLE_ID = 2, OVERLAP = 3, BAD_COMMAND = 6, BAD_FLAGS = 7
    }
    group = 6 {
        GROUP_EXISTS = 0, INVALID_GROUP = 1, OUT_OF_GROUPS = 3, OUT_OF_BUCKETS = 4,
        CHAINING_UNSUPPORTED = 5, LOOP = 7, UNKNOWN_GROUP = 8, CHAINED_GROUP = 9, BAD_TYPE = 10,
        BAD_COMMAND = 11, BAD_BUCKET = 12, BAD_WATCH = 13
    }
    port = 7 { BAD_PORT = 0, BAD_HW_ADDR = 1, BAD_CONFIG = 2, BAD_ADVERTISE = 3 }
    table = 8 { BAD_TABLE = 0, BAD_CONFIG = 1 }
    queue = 9 { BAD_PORT = 0, BAD_QUEUE = 1 }
    config = 10 { BAD_FLAGS = 0 }
    role = 11 { STALE = 0, BAD_ROLE = 2 }
    meter = 12 {
        METER_EXISTS = 1, INVALID_METER = 2, UNKNOWN_METER = 3, BAD_COMMAND = 4, BAD_FLAGS = 5,
        BAD_RATE = 6, BAD_BURST = 7, BAD_BAND = 8, BAD_BAND_VALUE = 9, OUT_OF_METERS = 10,
        OUT_OF_BANDS = 11
    }
    table_features = 13 { EPERM = 5 }
}
