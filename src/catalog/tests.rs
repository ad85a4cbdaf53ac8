use std::sync::Arc;

use super::*;
use crate::code::{Family, Shape};
use crate::content::{Layout, Ranges, Run, Source};
use crate::node::sim::World;
use crate::store::{Blueprint, Environment, OpenOptions, Store, Tuning};

fn store() -> Arc<Store> {
    let world = World::new(1);
    let environment = || Environment {
        connector: Arc::new(world.clone()),
        clock: Arc::new(world.clone()),
        seed: 1,
        threads: false,
        tuning: Tuning::default(),
        cipher: None,
        events: Arc::new(|_| {}),
    };
    let blueprint = Blueprint {
        shape: Shape::new(Family::Sec, 1, 1, None).unwrap(),
        nodes: ["/a", "/b"].map(|it| world.add_disk(it, 1 << 30)).into(),
        spares: Vec::new(),
        racks: Vec::new(),
        keyring: None,
    };
    Store::create(&environment(), &blueprint).unwrap();
    Store::open(environment(), &blueprint.nodes, OpenOptions::default()).unwrap()
}

fn content(base: u64, source: Source) -> Content {
    let mut layout = Layout::empty(100);
    layout.push(Run {
        offset: 0,
        length: 100,
        source,
    });
    Content {
        stage: Stage::Hot,
        base: ContentId(base),
        layout,
    }
}

#[test]
fn what_the_database_has_lost_is_never_taken_to_be_absent() {
    let tables = ["holders", "spans", "states", "checksums"].map(|it| format!("DELETE FROM {it}"));
    let rows = [2, 6].map(|it| format!("DELETE FROM rows WHERE substr(key, 1, 1) = x'0{it}'"));
    let questions: [fn(&Tables) -> bool; 4] = [
        |it| it.holders_of(ContentId(1)).unwrap() == [Holder::Edit(ContentId(2))],
        |it| it.is_referred_to(ContentId(2)).unwrap(),
        |it| it.has_state(Ino(3), false).unwrap(),
        |it| {
            it.contents_using(&Ranges::from_iter(std::iter::once(550..551)))
                .unwrap()
                == [ContentId(1)].into()
        },
    ];
    for loss in tables.iter().chain(&rows) {
        for (number, question) in questions.iter().enumerate() {
            let store = store();
            let mut catalog = Catalog::open(store.clone(), None).unwrap();
            catalog.put(&ContentId(1), &content(0, Source::Slots(500)));
            catalog.put(&ContentId(2), &content(1, Source::Base(0)));
            let file = Inode {
                access: Access::default(),
                body: Body::File {
                    content: ContentId(2),
                    size: 100,
                    allocated: 100,
                },
                links: 1,
                atime: Time::default(),
                mtime: Time::default(),
                ctime: Time::default(),
                xattrs: Vec::new(),
                path: None,
                since: None,
                born: None,
                flags: Default::default(),
            };
            catalog.put(&Ino(3), &file);
            assert!(question(&catalog), "question {number}, from memory");
            let batch = catalog.cut(None);
            let position = store.commit(&batch.payload.encode(), &[]).unwrap();
            catalog.settled(batch, position);
            let batches = catalog.take_settled();
            catalog.mirror().apply(&batches).unwrap();
            catalog.applied(&batches);
            catalog
                .query(|database| Ok(database.indexes().0.execute_batch(loss)?))
                .unwrap();
            assert!(question(&catalog), "question {number} after {loss}");
        }
    }
}
