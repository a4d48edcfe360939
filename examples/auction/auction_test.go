package main

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"example.com/tommy/client"
)

// Every possible draw is tried, so the means are exact.
func TestEachBidGetsItsExactShareOnAverage(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		bids := make([]int64, 2+random.IntN(6))
		var total int64
		for i := range bids {
			bids[i] = 1 + random.Int64N(20)
			total += bids[i]
		}
		lot := 1 + random.Int64N(total-1)
		sums := make([]int64, len(bids))
		for draw := range total {
			var sold int64
			for i, won := range share(lot, bids, func(n int64) int64 { return draw % n }) {
				if off := won*total - bids[i]*lot; off <= -total || off >= total {
					t.Fatalf("lot %d, bids %v: bid %d won %d, a unit or more from its share", lot, bids, i, won)
				}
				sums[i] += won
				sold += won
			}
			if sold != lot {
				t.Fatalf("lot %d, bids %v: sold %d", lot, bids, sold)
			}
		}
		for i, sum := range sums {
			if sum != bids[i]*lot {
				t.Fatalf("lot %d, bids %v: bid %d won %d over all draws, want %d", lot, bids, i, sum, bids[i]*lot)
			}
		}
	}
}

func TestTheLargestBatchDoesNotOverflow(t *testing.T) {
	shares := share(maxUnits, slices.Repeat([]int64{maxUnits}, 4096), func(n int64) int64 { return n - 1 })
	if least, most := slices.Min(shares), slices.Max(shares); least != 244 || most != 245 {
		t.Errorf("shares run from %d to %d, want 244 to 245", least, most)
	}
}

func feedOf(batches ...[]string) func(context.Context) (client.Batch, error) {
	var rank uint64
	return func(context.Context) (client.Batch, error) {
		if rank == uint64(len(batches)) {
			return client.Batch{}, io.EOF
		}
		batch := client.Batch{Rank: rank}
		for i, text := range batches[rank] {
			batch.Events = append(batch.Events, client.Event{Client: uint16(i + 1), Number: rank + 1, Payload: []byte(text)})
		}
		rank++
		return batch, nil
	}
}

func TestAnEarlierBatchIsServedFirst(t *testing.T) {
	var out strings.Builder
	err := sell(t.Context(), &out, 100, feedOf([]string{"buy 40", "buy -5"}, []string{"buy 90", "buy 30", "7"}, []string{"buy 1"}))
	const want = `batch 0  client 2 #1  is not a bid
batch 0  client 1 #1  bid 40  won 40
batch 1  client 3 #2  is not a bid
batch 1  client 1 #2  bid 90  won 45
batch 1  client 2 #2  bid 30  won 15
sold out
`
	if err != nil || out.String() != want {
		t.Errorf("got %v and\n%s", err, out.String())
	}
	if err := sell(t.Context(), io.Discard, 100, feedOf([]string{"buy 1"})); !errors.Is(err, io.EOF) {
		t.Errorf("a feed that ends early gave %v", err)
	}
}
