//! Points as 52-bit geohashes, distances between them, and the scores that an area can hold.

use std::ops::Range;

/// The radius that Redis assumes, in metres.
const EARTH_RADIUS: f64 = 6_372_797.560_856;
const HALF_CIRCUMFERENCE: f64 = 20_037_726.37;
const MAX_LONGITUDE: f64 = 180.0;
/// Where the web's Mercator projection ends.
const MAX_LATITUDE: f64 = 85.051_128_78;
/// The bits of each coordinate in a score.
const PRECISION: u32 = 26;

/// In degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// Lengths are in metres.
#[derive(Clone, Copy, Debug)]
pub enum GeoShape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Point {
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (longitude.abs() <= MAX_LONGITUDE && latitude.abs() <= MAX_LATITUDE)
            .then_some(Self { longitude, latitude })
    }

    /// The centre of the cell that a score names.
    pub fn from_score(score: f64) -> Self {
        let centre = |bits: u64, limit: f64| {
            let cell = f64::from(gather(bits));
            let edges = edge(cell, limit, PRECISION) + edge(cell + 1.0, limit, PRECISION);
            (edges / 2.0).clamp(-limit, limit)
        };
        let bits = score as u64;
        Self { longitude: centre(bits >> 1, MAX_LONGITUDE), latitude: centre(bits, MAX_LATITUDE) }
    }

    pub fn score(self) -> u64 {
        self.bits(MAX_LATITUDE)
    }

    fn bits(self, max_latitude: f64) -> u64 {
        let column = cell(self.longitude, MAX_LONGITUDE, PRECISION);
        interleave(column, cell(self.latitude, max_latitude, PRECISION))
    }

    /// The standard text form, whose latitudes reach the poles. 52 bits fill only ten letters.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = self.bits(90.0);
        std::array::from_fn(|letter| match letter {
            10 => b'0',
            _ => ALPHABET[(bits >> (47 - 5 * letter) & 31) as usize],
        })
    }

    /// Along the great circle, in metres.
    pub fn distance_to(self, other: Self) -> f64 {
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        if across == 0.0 {
            return EARTH_RADIUS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS * haversine.sqrt().min(1.0).asin()
    }
}

impl GeoShape {
    /// The distance from `centre` to `point`, if the shape around the one holds the other.
    pub fn distance_within(self, centre: Point, point: Point) -> Option<f64> {
        match self {
            Self::Circle { radius } => Some(centre.distance_to(point)).filter(|&d| d <= radius),
            Self::Box { width, height } => {
                let corner = Point { longitude: centre.longitude, latitude: point.latitude };
                (corner.distance_to(centre) <= height / 2.0
                    && point.distance_to(corner) <= width / 2.0)
                    .then(|| centre.distance_to(point))
            }
        }
    }

    /// Disjoint ranges of scores that together hold every point in the shape: the cell of the
    /// centre, and then those around it, in the order in which Redis searches them.
    pub fn score_ranges(self, centre: Point) -> Vec<Range<u64>> {
        const AROUND: [(i64, i64); 9] =
            [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];
        let (reach_east, reach_north) = self.reach(centre);
        let mut level = self.first_level(centre);
        let (across, up) = loop {
            let across = Axis::new(centre.longitude, reach_east, MAX_LONGITUDE, level);
            let up = Axis::new(centre.latitude, reach_north, MAX_LATITUDE, level);
            if level == 1 || (across.is_covered && up.is_covered) {
                break (across, up);
            }
            level -= 1;
        };
        let mut ranges = Vec::new();
        for (east, north) in AROUND {
            for column in across.cells_at(east) {
                for row in up.cells_at(north) {
                    let (bits, shift) = (interleave(column, row), 2 * (PRECISION - level));
                    let range = bits << shift..(bits + 1) << shift;
                    if !ranges.contains(&range) {
                        ranges.push(range);
                    }
                }
            }
        }
        ranges
    }

    /// Upper bounds on how many degrees of longitude and latitude the shape spans from its centre.
    fn reach(self, centre: Point) -> (f64, f64) {
        let (east, north) = match self {
            Self::Circle { radius } => (radius / EARTH_RADIUS, radius / EARTH_RADIUS),
            Self::Box { width, height } => {
                (width / 2.0 / EARTH_RADIUS, height / 2.0 / EARTH_RADIUS)
            }
        };
        // A degree of longitude is shortest at the edge that is nearer to a pole.
        let polemost = (centre.latitude.abs() + north.to_degrees()).min(MAX_LATITUDE);
        let sine = (east.min(std::f64::consts::PI) / 2.0).sin() / polemost.to_radians().cos();
        (2.0 * sine.min(1.0).asin().to_degrees(), north.to_degrees())
    }

    /// A guess at the finest level whose cells are as large as the shape.
    fn first_level(self, centre: Point) -> u32 {
        let radius = match self {
            Self::Circle { radius } => radius,
            Self::Box { width, height } => width.hypot(height) / 2.0,
        };
        let narrowing = [66.0, 80.0].iter().filter(|&&limit| centre.latitude.abs() > limit).count();
        let level = (HALF_CIRCUMFERENCE / radius).log2().ceil() - 1.0 - narrowing as f64;
        (level as u32).clamp(1, PRECISION)
    }
}

/// The cell of a search's centre on one axis, and which of its two neighbours the search reaches.
struct Axis {
    cell: i64,
    cells: i64,
    reaches_below: bool,
    reaches_above: bool,
    is_covered: bool,
}

impl Axis {
    fn new(centre: f64, reach: f64, limit: f64, level: u32) -> Self {
        let cells = 1 << level;
        let cell = i64::from(cell(centre, limit, level)).min(cells - 1);
        let edge = |offset: i64| edge((cell + offset) as f64, limit, level);
        let (low, high) = (centre - reach, centre + reach);
        Self {
            cell,
            cells,
            reaches_below: low <= edge(0),
            reaches_above: high >= edge(1),
            is_covered: edge(-1) < low && high < edge(2),
        }
    }

    fn cells_at(&self, offset: i64) -> impl Iterator<Item = u32> + use<> {
        let is_reached = match offset {
            ..0 => self.reaches_below,
            0 => true,
            1.. => self.reaches_above,
        };
        let cell = (self.cell + offset).rem_euclid(self.cells);
        // A coordinate exactly at its upper limit is stored one cell past the last.
        let count = if is_reached { 1 + u32::from(cell == self.cells - 1) } else { 0 };
        (cell as u32..).take(count as usize)
    }
}

fn cell(degrees: f64, limit: f64, level: u32) -> u32 {
    ((degrees + limit) / (2.0 * limit) * f64::from(1u32 << level)) as u32
}

/// The lower edge of a cell, in degrees.
fn edge(cell: f64, limit: f64, level: u32) -> f64 {
    -limit + cell / f64::from(1u32 << level) * (2.0 * limit)
}

/// Masks of alternate runs of 1, 2, 4, 8, 16 and 32 bits.
const RUNS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0F0F_0F0F_0F0F_0F0F,
    0x00FF_00FF_00FF_00FF,
    0x0000_FFFF_0000_FFFF,
    0x0000_0000_FFFF_FFFF,
];

fn interleave(column: u32, row: u32) -> u64 {
    let spread = |bits: u32| {
        (0..5).rev().fold(u64::from(bits), |bits, step| (bits | bits << (1 << step)) & RUNS[step])
    };
    spread(column) << 1 | spread(row)
}

/// The even bits, moved together.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & RUNS[0], |bits, step| (bits | bits >> (1 << step)) & RUNS[step + 1]) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn palermo_and_catania_have_the_figures_that_redis_documents() {
        let stored = |longitude, latitude| {
            Point::from_score(Point::new(longitude, latitude).unwrap().score() as f64)
        };
        let (palermo, catania) = (stored(13.361389, 38.115556), stored(15.087269, 37.502669));
        assert_eq!(palermo.score(), 3479099956230698);
        assert_eq!(&palermo.geohash(), b"sqc8b49rny0");
        assert_eq!(format!("{:.4}", palermo.distance_to(catania)), "166274.1516");
    }

    #[test]
    fn every_place_in_a_shape_is_in_exactly_one_of_its_ranges() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut found = 0;
        for _ in 0..20_000 {
            let scale = 10f64.powf(rng.f64() * 8.0);
            let mut near = |centre: Point, degrees: f64| {
                let mut shift = || (rng.f64() * 2.0 - 1.0) * degrees;
                let longitude = centre.longitude + shift();
                let wrapped = (longitude + 180.0).rem_euclid(360.0) - 180.0;
                Point {
                    longitude: if shift() > 0.0 { wrapped } else { longitude.clamp(-180.0, 180.0) },
                    latitude: (centre.latitude + shift() / 2.0).clamp(-MAX_LATITUDE, MAX_LATITUDE),
                }
            };
            let centre = near(Point { longitude: 0.0, latitude: 0.0 }, 200.0);
            let score = near(centre, scale / 30_000.0).score() as f64;
            let shape = match rng.bool() {
                true => GeoShape::Circle { radius: scale },
                false => GeoShape::Box { width: scale * rng.f64() * 4.0, height: scale * 2.0 },
            };
            if shape.distance_within(centre, Point::from_score(score)).is_some() {
                let ranges = shape.score_ranges(centre);
                let holders = ranges.iter().filter(|range| range.contains(&(score as u64)));
                assert_eq!(holders.count(), 1, "{shape:?} around {centre:?}, score {score}");
                found += 1;
            }
        }
        assert!(found > 2000);
    }
}
