//! Commands on geospatial indexes, which are sorted sets whose scores are geohashes.

mod earth;
mod query;
mod search;

use slotwise_engine::prelude::*;
use slotwise_store::types::SortedSet;

use self::earth::Point;
use super::sorted_set::{self, AddOptions};

const READ: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS)];

pub const COMMANDS: Family = Family {
    group: "geo",
    categories: Categories::GEO,
    commands: &[
        Command::new("geoadd", -5, geoadd, "Adds members to a geospatial index, or moves them.")
            .flags(&[Flags::GROWS])
            .keys(&[KeySpec::at(1, KeyFlags::UPDATES)]),
        Command::new("geopos", -2, geopos, "Returns members' coordinates.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new("geohash", -2, geohash, "Returns members as geohash strings.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new("geodist", -4, geodist, "Returns the distance between two members.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new("geosearch", -7, search::geosearch, "Finds the members in a circle or a box.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new("geosearchstore", -8, search::geosearchstore, "Stores what GEOSEARCH finds.")
            .flags(&[Flags::GROWS])
            .keys(&[KeySpec::at(1, KeyFlags::OVERWRITES), KeySpec::at(2, KeyFlags::READS)]),
        Command::new(
            "georadius",
            -6,
            search::georadius,
            "Finds or stores the members near a point.",
        )
        .flags(&[Flags::GROWS])
        .keys(&[
            KeySpec::at(1, KeyFlags::READS),
            KeySpec::after("STORE", 6, KeyFlags::OVERWRITES),
            KeySpec::after("STOREDIST", 6, KeyFlags::OVERWRITES),
        ])
        .find_keys(query::find_radius_keys::<6>),
        Command::new("georadius_ro", -6, search::georadius, "Finds the members near a point.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new(
            "georadiusbymember",
            -5,
            search::georadiusbymember,
            "Finds or stores the members near another.",
        )
        .flags(&[Flags::GROWS])
        .keys(&[
            KeySpec::at(1, KeyFlags::READS),
            KeySpec::after("STORE", 5, KeyFlags::OVERWRITES),
            KeySpec::after("STOREDIST", 5, KeyFlags::OVERWRITES),
        ])
        .find_keys(query::find_radius_keys::<5>),
        Command::new(
            "georadiusbymember_ro",
            -5,
            search::georadiusbymember,
            "Finds the members near another.",
        )
        .flags(&[Flags::READONLY])
        .keys(READ),
    ],
};

fn geoadd(cx: &mut Context, args: Args) -> Outcome {
    let known = AddOptions::NX | AddOptions::XX | AddOptions::CH;
    let (options, rest) = known.parse_leading(&args[2..]);
    let (triples @ [_, ..], []) = rest.as_chunks() else { return Err(Error::SYNTAX) };
    if options.contains(AddOptions::NX | AddOptions::XX) {
        return Err(Error::SYNTAX);
    }
    let members = triples.iter().map(|[longitude, latitude, member]| {
        Ok((*member, query::parse_place(longitude, latitude)?.score() as f64))
    });
    sorted_set::add(cx, args[1], options, &members.collect::<Result<Vec<_>, Error>>()?)
}

fn place_of(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

/// Seventeen decimals, less the zeros at the end.
fn write_place(out: &mut Reply, point: Point) {
    out.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = format!("{degrees:.17}");
        let text = text.trim_end_matches('0').trim_end_matches('.');
        match out.is_resp3() {
            true => out.raw(format!(",{text}\r\n").as_bytes()),
            false => out.bulk(text),
        }
    }
}

fn write_distance(out: &mut Reply, distance: f64) {
    out.bulk(format!("{distance:.4}"));
}

fn geopos(cx: &mut Context, args: Args) -> Outcome {
    let set = cx.db.read::<SortedSet>(args[1])?;
    cx.out.array(args.len() - 2);
    for member in &args[2..] {
        match place_of(set, member) {
            Some(point) => write_place(cx.out, point),
            None => cx.out.null_array(),
        }
    }
    Ok(())
}

fn geohash(cx: &mut Context, args: Args) -> Outcome {
    let set = cx.db.read::<SortedSet>(args[1])?;
    cx.out.array(args.len() - 2);
    args[2..].iter().for_each(|name| cx.out.bulk_or_null(place_of(set, name).map(Point::geohash)));
    Ok(())
}

fn geodist(cx: &mut Context, args: Args) -> Outcome {
    let unit = match args[4..] {
        [] => 1.0,
        [unit] => query::parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = cx.db.read::<SortedSet>(args[1])?;
    match place_of(set, args[2]).zip(place_of(set, args[3])) {
        Some((from, to)) => write_distance(cx.out, from.distance_to(to) / unit),
        None => cx.out.null(),
    }
    Ok(())
}
