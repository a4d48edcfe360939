package main

// share divides a lot among bids, pro rata. If the bids exceed the lot, draw is called once,
// and must return a uniformly random number below its argument.
//
// Lay the bids end to end, scale the line to the lot, and shift it by the random fraction of a
// unit: each bid wins the whole numbers that it covers. So each gets its exact share rounded
// down or up, the shares add up to the lot, and on average each gets its exact share wherever
// it is listed. Giving odd units to the first bid, the lowest id or the largest remainder would
// instead reward speed, an id, or splitting a bid.
func share(lot int64, bids []int64, draw func(int64) int64) []int64 {
	var total int64
	for _, bid := range bids {
		total += bid
	}
	if total <= lot {
		return bids
	}
	shares := make([]int64, len(bids))
	position := draw(total) // in units of 1/total, so that all of this is exact
	for i, bid := range bids {
		position += bid * lot
		shares[i], position = position/total, position%total
	}
	return shares
}
