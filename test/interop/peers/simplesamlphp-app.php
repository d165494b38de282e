<?php
// An application that shows the login of the authentication source named by ?source, or answers 401.
require '/usr/share/simplesamlphp/lib/_autoload.php';

$auth = new SimpleSAML\Auth\Simple($_GET['source']);
if (!$auth->isAuthenticated()) {
    http_response_code(401);
    exit;
}
echo json_encode([
    'nameId' => $auth->getAuthData('saml:sp:NameID')?->getValue(),
    'attributes' => $auth->getAttributes(),
]);
