use tp4x_engine::{ConnectionState, SendError};

use super::*;

#[test]
fn a_connection_of_another_worker_is_never_taken_for_this_ones() {
    in_each_protocol(|mut pair| {
        let foreign = pair.network.handler(pair.far).connection.unwrap();
        assert_eq!((foreign.index(), foreign.worker()), (pair.id.index(), pair.id.worker()));
        pair.act(|cx, _| {
            assert_eq!(cx.send(foreign, b"stray"), Err(SendError::OtherWorker));
            assert_eq!(cx.send_expedited(foreign, b"!"), Err(SendError::OtherWorker));
            assert_eq!((cx.peer(foreign), cx.stats(foreign)), (None, None));
            cx.close(foreign);
            cx.abort(foreign);
        });
        pair.network.run_for(SECOND);
        assert_eq!(pair.stats().state, ConnectionState::Open);
        assert_eq!(pair.network.handler(pair.far).received, 1);
    });
}
