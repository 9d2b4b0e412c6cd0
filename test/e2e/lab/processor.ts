/** An environment in which libcrypto does without the instructions for AES and for carry-less multiplication. */
export const WITHOUT_AES = { OPENSSL_ia32cap: "~0x200000200000000:~0x0", OPENSSL_armcap: "1" };
