<?xml version="1.0" encoding="UTF-8"?>
<!-- Only pins what `run` puts on its class path. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>holdfast</groupId>
  <artifactId>conformance-multipaz</artifactId>
  <version>0</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.multipaz</groupId>
      <artifactId>multipaz-jvm</artifactId>
      <version>0.102.0</version>
      <exclusions>
        <!-- Only Android key attestation needs it. -->
        <exclusion>
          <groupId>com.android.keyattestation</groupId>
          <artifactId>*</artifactId>
        </exclusion>
      </exclusions>
    </dependency>
    <dependency>
      <groupId>org.jetbrains.kotlin</groupId>
      <artifactId>kotlin-compiler-embeddable</artifactId>
      <version>2.2.21</version>
    </dependency>
  </dependencies>
</project>
