package wire

import (
	"encoding/hex"
	"testing"
)

func TestSurveyLayout(t *testing.T) {
	visit, survey := Visit{0x1122334455667788, 319}, Survey{7401, 2, -2, 3, 4}
	hello := AppendVisit(AppendHello(nil, 7, 1), visit)[HeaderSize:]
	challenge := AppendSurvey(AppendChallenge(nil, 7, 1, 9), survey)[HeaderSize:]
	for want, got := range map[string][]byte{
		"0000000000000000" + "1122334455667788" + "013f" + "0000000000000000000000000000000000":           hello,
		"0000000000000009" + "1ce9" + "02" + "fffffffffffffffe" + "0000000000000003" + "0000000000000004": challenge,
	} {
		if hex.EncodeToString(got) != want {
			t.Errorf("got %x, want %s", got, want)
		}
	}
	for size := range len(hello) + 1 {
		gotVisit, visitOK := ParseVisit(hello[:size])
		gotSurvey, surveyOK := ParseSurvey(challenge[:size])
		if whole := size == len(challenge); visitOK != whole || surveyOK != whole || whole && (gotVisit != visit || gotSurvey != survey) {
			t.Errorf("%d bytes gave %+v, %v and %+v, %v", size, gotVisit, visitOK, gotSurvey, surveyOK)
		}
	}
}
