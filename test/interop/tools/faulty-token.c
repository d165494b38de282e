/*
 * A PKCS#11 library that passes every call on to SoftHSM, and behaves as some real devices do:
 * it reports a login as CKR_USER_ALREADY_LOGGED_IN, and every failed decryption as CKR_DEVICE_ERROR.
 * No decryption works while the folder $FAULTS has a file named "all", or one named after this process's ID.
 */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define CK_PTR *
#define CK_DECLARE_FUNCTION(type, name) type name
#define CK_DECLARE_FUNCTION_POINTER(type, name) type(*name)
#define CK_CALLBACK_FUNCTION(type, name) type(*name)
#define NULL_PTR 0
#include "pkcs11.h"

static CK_FUNCTION_LIST_PTR real;
static CK_FUNCTION_LIST own;

static int is_broken(void) {
  char all[4096], mine[4096];
  snprintf(all, sizeof all, "%s/all", getenv("FAULTS"));
  snprintf(mine, sizeof mine, "%s/%d", getenv("FAULTS"), getpid());
  return access(all, F_OK) == 0 || access(mine, F_OK) == 0;
}

static CK_RV log_in(CK_SESSION_HANDLE session, CK_USER_TYPE user, CK_UTF8CHAR_PTR pin, CK_ULONG length) {
  CK_RV result = real->C_Login(session, user, pin, length);
  return result == CKR_OK ? CKR_USER_ALREADY_LOGGED_IN : result;
}

static CK_RV decrypt(CK_SESSION_HANDLE session, CK_BYTE_PTR in, CK_ULONG length, CK_BYTE_PTR out, CK_ULONG_PTR room) {
  return real->C_Decrypt(session, in, length, out, room) != CKR_OK || is_broken() ? CKR_DEVICE_ERROR : CKR_OK;
}

CK_RV C_GetFunctionList(CK_FUNCTION_LIST_PTR_PTR list) {
  ((CK_C_GetFunctionList)dlsym(dlopen(SOFTHSM, RTLD_NOW), "C_GetFunctionList"))(&real);
  own = *real;
  own.C_Login = log_in;
  own.C_Decrypt = decrypt;
  *list = &own;
  return CKR_OK;
}
