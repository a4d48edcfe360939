package track

import "math"

// The density of queueing delay is a sum of bumps: one at zero, for empty queues, and the
// rest evenly spaced on a log scale. Their weights, places and widths are learnt.
const (
	bumps       = 26
	firstCentre = 30.0
	centreRatio = 1.5
	bumpWidth   = 0.22 // of its centre: neighbours merge without ripple
	narrowest   = 15.0
	// stiffness is how many points it takes to move a bump halfway to where they lie.
	stiffness = 4
	// Before any point is seen, a bump counts as priorPoints, and less if narrower than
	// priorWidth: a sharp peak must be earned.
	priorPoints = 0.2
	priorWidth  = 300
	// floorPoints is how many of the fastest points say where the floor is.
	floorPoints = 2
)

var centres = func() (c [bumps]float64) {
	for k := 1; k < bumps; k++ {
		c[k] = firstCentre * math.Pow(centreRatio, float64(k-1))
	}
	return c
}()

func nearestBump(excess float64) int {
	if !(excess > firstCentre/centreRatio) {
		return 0
	}
	return int(min(max(1.5+math.Log(excess/firstCentre)/math.Log(centreRatio), 1), bumps-1))
}

// density is the learnt distribution of the delay above the floor. Both directions share
// it: given one each, they could slide apart and take the offset with them.
type density struct {
	weight, mean, variance [bumps]float64
}

// tally is the evidence for a density: the points, or shares of points, in each bump.
type tally struct {
	points       [bumps]float64
	sum, squares [bumps]float64 // of distances from the bump's centre
}

func (t *tally) add(bump int, share, excess, variance float64) {
	distance := excess - centres[bump]
	t.points[bump] += share
	t.sum[bump] += share * distance
	t.squares[bump] += share * (distance*distance + variance)
}

// addFar counts a point that queued so long that it says nothing about the clock.
func (t *tally) addFar(excess float64) {
	excess = min(excess, centres[bumps-1])
	t.add(nearestBump(excess), 1, excess, excess*excess/40)
}

func (t *tally) density() (d density) {
	total := 0.0
	for k, centre := range centres {
		points, width := t.points[k], max(bumpWidth*centre, narrowest)
		shift := 0.0
		if k > 0 {
			shift = t.sum[k] / (points + stiffness)
		}
		d.mean[k] = centre + shift
		d.variance[k] = max((t.squares[k]+stiffness*width*width)/(points+stiffness)-shift*shift, narrowest*narrowest/2)
		d.weight[k] = points + priorPoints*min(1, width/priorWidth)
		total += d.weight[k]
	}
	for k := range d.weight {
		d.weight[k] /= total
	}
	return d
}

// fromFloor returns the density measured from the fastest points, where the bumps are
// finest, and how far above the old floor those lie.
func (t *tally) fromFloor() (density, float64) {
	old := t.density()
	var points, floor float64
	for k := range bumps {
		share := min(t.points[k], floorPoints-points)
		points += share
		floor += share * old.mean[k] / floorPoints
	}
	var moved tally
	for k := range bumps {
		excess, variance := old.mean[k]-floor, old.variance[k]
		to := nearestBump(excess)
		if to == 0 {
			excess, variance = 0, min(variance, firstCentre*firstCentre)
		}
		moved.add(to, t.points[k], excess, variance)
	}
	return moved.density(), floor
}
