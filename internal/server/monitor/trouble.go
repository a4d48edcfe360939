package monitor

// Trouble is one thing that is wrong with the history, its storage or the network.
type Trouble struct {
	Kind   TroubleKind `json:"kind"`
	Detail string      `json:"detail"`
}

// TroubleKind is the label of tommy_storage_trouble or tommy_network_trouble.
type TroubleKind string

// The first three make a server unready, and the others do not.
const (
	CannotStore      TroubleKind = "cannot_store"
	Hung             TroubleKind = "hung"
	Untrusted        TroubleKind = "untrusted"
	Damaged          TroubleKind = "damaged"
	Repaired         TroubleKind = "repaired"
	Unreadable       TroubleKind = "unreadable"
	SessionAbandoned TroubleKind = "session_abandoned"
)

// TroubleKinds has each kind of the storage, in the order in which they are shown.
var TroubleKinds = []TroubleKind{CannotStore, Hung, Untrusted, Damaged, Repaired, Unreadable, SessionAbandoned}

// The network's kinds. The first two make a server unready.
const (
	CannotHear   TroubleKind = "cannot_hear"
	CannotSend   TroubleKind = "cannot_send"
	FeedImpaired TroubleKind = "feed_impaired"
)

var networkKinds = []TroubleKind{CannotHear, CannotSend, FeedImpaired}

// TroubleLines has a line for each trouble.
func TroubleLines(troubles []Trouble) (text string) {
	for _, trouble := range troubles {
		text += plain(string(trouble.Kind)+": "+trouble.Detail) + "\n"
	}
	return text
}
