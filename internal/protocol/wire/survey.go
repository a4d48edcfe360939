package wire

// A survey lets the holder of a key have its host's clock measured without logging in. It rides
// behind a Hello and its Challenge, where a sequencer that does not know it ignores it.

// surveySize is the length of both additions, which keeps the reply no larger than the request.
const surveySize = 27

// Guest returns the id in a survey's probes, which is never that of a login.
func Guest(client uint16) uint16 { return client | 0x8000 }

// Visit asks for probes.
type Visit struct {
	Token     uint64 // from an earlier Challenge, which shows that the sender's address is its own
	ProbePort uint16 // 0 asks for none
}

// AppendVisit extends a Hello.
func AppendVisit(hello []byte, visit Visit) []byte {
	var padding [surveySize - 10]byte
	return append(be.AppendUint16(be.AppendUint64(hello, visit.Token), visit.ProbePort), padding[:]...)
}

// ParseVisit reads the addition in a Hello's body, if it has one.
func ParseVisit(body []byte) (Visit, bool) {
	if len(body) < HelloSize+surveySize {
		return Visit{}, false
	}
	return Visit{Token: be.Uint64(body[HelloSize:]), ProbePort: be.Uint16(body[HelloSize+8:])}, true
}

// Survey is what the probes of a Visit have found.
type Survey struct {
	ProbePort uint16 // where they leave from
	Stamps    uint8  // an index of SurveyStamps; 0 while nothing below is known
	// Correction is the sequencer's system clock minus the clock that answered.
	Correction, Uncertainty, Delay int64
}

// SurveyStamps names the kinds of stamps in a Survey.
var SurveyStamps = [...]string{"", "user", "software", "hardware"}

// AppendSurvey extends a Challenge.
func AppendSurvey(challenge []byte, s Survey) []byte {
	dst := append(be.AppendUint16(challenge, s.ProbePort), s.Stamps)
	dst = be.AppendUint64(dst, uint64(s.Correction))
	dst = be.AppendUint64(dst, uint64(s.Uncertainty))
	return be.AppendUint64(dst, uint64(s.Delay))
}

// ParseSurvey reads the addition in a Challenge's body, if it has one.
func ParseSurvey(body []byte) (Survey, bool) {
	if len(body) < 8+surveySize {
		return Survey{}, false
	}
	b := body[8:]
	s := Survey{be.Uint16(b), b[2], int64(be.Uint64(b[3:])), int64(be.Uint64(b[11:])), int64(be.Uint64(b[19:]))}
	return s, int(s.Stamps) < len(SurveyStamps)
}
