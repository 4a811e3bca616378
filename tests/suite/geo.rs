//! Geo commands, held against Valkey.

use fastrand::Rng;
use keyloom_tests::{Server, compare, each_pair};

#[test]
fn places_at_the_edges_of_the_map_encode_as_in_valkey() {
    compare(
        "GEOADD g 180 85.05112878 ne -180 -85.05112878 sw 0 0 origin 179.999 0 east -179.999 0 west
         GEOADD g 1 1 fine 0 85.06 beyond
         ZADD g 1.5 fraction -3 negative
         ZRANGE g 0 -1 WITHSCORES
         GEOPOS g ne sw origin fine fraction negative
         GEOHASH g ne sw origin fine
         GEODIST g east west FT
         GEODIST g ne sw mi
         GEOSEARCH g FROMMEMBER east BYRADIUS 1 km WITHDIST
         GEOSEARCH g FROMLONLAT 180 85 BYBOX 900 900 km
         GEORADIUSBYMEMBER g origin 0 m
         GEORADIUSBYMEMBER g origin inf m",
    );
}

#[test]
fn searches_of_every_size_find_the_same_places_in_the_same_order() {
    each_pair(|pair| {
        let mut rng = Rng::with_seed(1);
        for round in 0..40 {
            let spread = 0.5f64.powi(round % 20) * 200.0;
            let centre = (rng.f64() * 360.0 - 180.0, rng.f64() * 170.0 - 85.0);
            let mut near = || {
                let mut offset = || (rng.f64() - 0.5) * spread;
                let longitude = (centre.0 + offset() + 180.0).rem_euclid(360.0) - 180.0;
                format!("{longitude} {}", (centre.1 + offset()).clamp(-85.0, 85.0))
            };
            let places = (0..60).map(|n| format!(" {} p{round}.{n}", near()));
            pair.call(&format!("GEOADD g{}", String::from_iter(places)));
            let (point, km) = (near(), spread * 100.0 * rng.f64());
            pair.script(&format!(
                "GEORADIUS g {point} {km} km WITHDIST WITHHASH
                 GEOSEARCH g FROMLONLAT {point} BYBOX {km} {} km WITHCOORD
                 GEOSEARCH g FROMMEMBER p{round}.0 BYRADIUS {km} mi COUNT 5 ANY DESC
                 GEOSEARCHSTORE out g FROMLONLAT {point} BYRADIUS {km} km COUNT 7 STOREDIST
                 ZRANGE out 0 -1 WITHSCORES",
                km * 2.0 * rng.f64(),
            ));
        }
    });
}

#[test]
fn a_polygon_holds_the_places_that_it_does_in_valkey() {
    compare(
        "GEOADD g 1 1 a 2 3.5 notch 3 1 b 0.5 3 c 9 9 far
         GEOSEARCH g BYPOLYGON 5 0 0 4 0 4 4 2 2 0 4 ASC WITHDIST WITHCOORD
         GEOSEARCH g BYPOLYGON 3 0 0 20 0 10 20 ; GEOSEARCH g BYPOLYGON 3 0 0 20 0 10 20 COUNT 2
         GEOSEARCHSTORE d g BYPOLYGON 4 0 0 4 0 4 2 0 2 ; ZRANGE d 0 -1 WITHSCORES
         GEOSEARCH g BYPOLYGON 3 1 1 1 1 1 1 ; GEOSEARCH none BYPOLYGON 3 0 0 1 0 1 1
         GEOSEARCH g BYPOLYGON 2 0 0 1 1 ; GEOSEARCH g BYPOLYGON 4 0 0 1 0 1 1
         GEOSEARCH g BYPOLYGON x 0 0 1 0 1 1 ; GEOSEARCH g BYPOLYGON 3 0 0 1 0 1 99
         GEOSEARCH g FROMMEMBER a BYPOLYGON 3 0 0 1 0 1 1 ; GEOSEARCH g FROMLONLAT 0 0 ASC ASC
         GEOSEARCH g BYPOLYGON 3 0 0 1 0 1 1 FROMLONLAT 0 0",
    );
}

#[test]
fn a_polygon_whose_centre_is_off_the_map_still_holds_its_places() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    client.call("GEOADD g 10 82 inside 10 70 outside");
    let found = client.texts("GEOSEARCH g BYPOLYGON 4 -90 80 90 80 90 85 -90 85");
    assert_eq!(found, ["inside"]);
}

#[test]
fn a_score_that_is_no_place_has_valkeys_geohash() {
    compare("ZADD z inf a -inf b 1e30 c -1 d 1e19 e ; GEOHASH z a b c d e");
}
