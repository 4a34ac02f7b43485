//! The arguments of geospatial searches.

use slotwise_engine::prelude::*;
use slotwise_resp::parse_double;
use slotwise_store::types::SortedSet;

use super::earth::{GeoShape, Point};

pub fn parse_place(longitude: &[u8], latitude: &[u8]) -> Result<Point, Error> {
    let (longitude, latitude) = (parse::double(longitude)?, parse::double(latitude)?);
    Point::new(longitude, latitude).ok_or_else(|| {
        Error::new(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

/// The unit's length in metres.
pub fn parse_unit(word: &[u8]) -> Result<f64, Error> {
    let units = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)];
    let metres = units.into_iter().find_map(|(name, metres)| word.is(name).then_some(metres));
    metres.ok_or(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

#[derive(Clone, Copy)]
pub enum Centre<'a> {
    Point(Point),
    Member(&'a [u8]),
}

impl Centre<'_> {
    pub fn locate(self, set: &SortedSet) -> Result<Point, Error> {
        match self {
            Self::Point(point) => Ok(point),
            Self::Member(member) => super::place_of(Some(set), member)
                .ok_or(Error::fixed("ERR could not decode requested zset member")),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Area {
    pub shape: GeoShape,
    /// The length in metres of the unit that the client uses.
    pub unit: f64,
}

impl Area {
    pub fn circle(radius: &[u8], unit: &[u8]) -> Result<Self, Error> {
        let radius = parse_double(radius).ok_or(Error::fixed("ERR need numeric radius"))?;
        if radius < 0.0 {
            return Err(Error::fixed("ERR radius cannot be negative"));
        }
        let unit = parse_unit(unit)?;
        Ok(Self { shape: GeoShape::Circle { radius: radius * unit }, unit })
    }

    fn rectangle(width: &[u8], height: &[u8], unit: &[u8]) -> Result<Self, Error> {
        let width = parse_double(width).ok_or(Error::fixed("ERR need numeric width"))?;
        let height = parse_double(height).ok_or(Error::fixed("ERR need numeric height"))?;
        if width < 0.0 || height < 0.0 {
            return Err(Error::fixed("ERR height or width cannot be negative"));
        }
        let unit = parse_unit(unit)?;
        Ok(Self { shape: GeoShape::Box { width: width * unit, height: height * unit }, unit })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DistanceOrder {
    NearestFirst,
    FarthestFirst,
}

/// Which options a command takes, beside those that they all do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AcceptedOptions {
    Radius { may_store: bool },
    Search,
    SearchStore,
}

#[derive(Default)]
pub struct GeoQuery<'a> {
    pub centre: Option<Centre<'a>>,
    pub area: Option<Area>,
    pub order: Option<DistanceOrder>,
    pub count: Option<usize>,
    /// Any `count` points will do, not only the nearest.
    pub takes_any: bool,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_coordinates: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl<'a> GeoQuery<'a> {
    pub fn with_options(
        mut self,
        mut options: Args<'a>,
        dialect: AcceptedOptions,
    ) -> Result<Self, Error> {
        while let [name, rest @ ..] = options {
            options = &rest[self.read_option(name, rest, dialect)?..];
        }
        if self.destination.is_some() && self.details() > 0 {
            let storer = match dialect {
                AcceptedOptions::SearchStore => "GEOSEARCHSTORE",
                _ => "STORE option in GEORADIUS",
            };
            return Err(Error::new(format_args!(
                "{storer} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        Ok(self)
    }

    /// How many things are written after each member's name.
    pub fn details(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_coordinates].map(usize::from).iter().sum()
    }

    /// Returns how many of `values` the option took.
    fn read_option(
        &mut self,
        name: &[u8],
        values: Args<'a>,
        dialect: AcceptedOptions,
    ) -> Result<usize, Error> {
        let (centre, shape) = (self.centre, self.area.map(|area| area.shape));
        match (dialect, values) {
            _ if name.is("withdist") => self.with_distance = true,
            _ if name.is("withhash") => self.with_hash = true,
            _ if name.is("withcoord") => self.with_coordinates = true,
            _ if name.is("any") => self.takes_any = true,
            _ if name.is("asc") => self.order = Some(DistanceOrder::NearestFirst),
            _ if name.is("desc") => self.order = Some(DistanceOrder::FarthestFirst),
            (_, [count, ..]) if name.is("count") => {
                let count = usize::try_from(parse::integer(count)?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or(Error::fixed("ERR COUNT must be > 0"))?);
                return Ok(1);
            }
            (AcceptedOptions::Radius { may_store: true }, [key, ..]) if is_store(name) => {
                (self.destination, self.stores_distance) = (Some(*key), name.is("storedist"));
                return Ok(1);
            }
            (AcceptedOptions::Radius { .. }, _) => return Err(Error::SYNTAX),
            (AcceptedOptions::SearchStore, _) if name.is("storedist") => {
                self.stores_distance = true
            }
            (_, [member, ..])
                if name.is("frommember") && !matches!(centre, Some(Centre::Point(_))) =>
            {
                self.centre = Some(Centre::Member(member));
                return Ok(1);
            }
            (_, [longitude, latitude, ..])
                if name.is("fromlonlat") && !matches!(centre, Some(Centre::Member(_))) =>
            {
                self.centre = Some(Centre::Point(parse_place(longitude, latitude)?));
                return Ok(2);
            }
            (_, [radius, unit, ..])
                if name.is("byradius") && !matches!(shape, Some(GeoShape::Box { .. })) =>
            {
                self.area = Some(Area::circle(radius, unit)?);
                return Ok(2);
            }
            (_, [width, height, unit, ..])
                if name.is("bybox") && !matches!(shape, Some(GeoShape::Circle { .. })) =>
            {
                self.area = Some(Area::rectangle(width, height, unit)?);
                return Ok(3);
            }
            _ => return Err(Error::SYNTAX),
        }
        Ok(0)
    }
}

fn is_store(word: &[u8]) -> bool {
    word.is("store") || word.is("storedist")
}

/// The source, and the last destination among the options, which start at `OPTIONS`.
pub fn find_radius_keys<const OPTIONS: usize>(args: Args, found: &mut dyn FnMut(usize, KeyFlags)) {
    found(1, KeyFlags::READS);
    let (mut at, mut destination) = (OPTIONS, None);
    while at + 1 < args.len() {
        if is_store(args[at]) {
            at += 1;
            destination = Some(at);
        }
        at += 1;
    }
    destination.into_iter().for_each(|at| found(at, KeyFlags::OVERWRITES));
}
